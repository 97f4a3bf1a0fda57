// Damaged FAT volumes, which are walked, read and written.

import { isDirectory } from "../../../src/firmware/uefi/fat/directory.ts";
import { FatVolume, ROOT } from "../../../src/firmware/uefi/fat/volume.ts";
import { memoryMedium } from "../../../src/firmware/uefi/medium.ts";
import { fatImage } from "../../../src/firmware/uefi/testing/images.ts";
import { mutateInPlace, structuredOffsets } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const FILES = {
  "EFI/BOOT/BOOTX64.EFI": new Uint8Array(3000),
  "EFI/A folder with a long name/Ünïcode.txt": "",
  "short.txt": new Uint8Array(10),
};
/** The rest of each volume is empty, and the driver must cope without it. */
const KEPT = { 12: 0x8000, 16: 0x1_8000, 32: 0x9_0000 };

export default {
  cases: 10_000,
  reaches: ["accepted", "refused", "no volume"],
  prepare() {
    const volumes = [12, 12, 16, 32]
      .map((bits) => new Uint8Array(fatImage(FILES, bits).subarray(0, KEPT[bits])))
      .map((bytes) => ({ bytes, offsets: structuredOffsets(bytes) }));
    return async (random, tally) => {
      const { bytes, offsets } = random.pick(volumes);
      const image = bytes.slice();
      mutateInPlace(random, image, random.oneIn(4) ? offsets.slice(0, 8) : offsets);
      const volume = await FatVolume.open(memoryMedium(image));
      if (!volume) return tally("no volume");
      const outcome = await attempt(async () => {
        await Promise.all([volume.label(), volume.freeSpace()]);
        const paths: string[][] = [[]];
        for (const path of paths) {
          const entry = await volume.find(path);
          if (entry && !isDirectory(entry)) await volume.read(entry, random.below(2000), 4000);
          else if (entry && paths.length < 12)
            paths.push(...(await volume.list(entry)).slice(0, 8).flatMap(({ name }) => (name.startsWith(".") ? [] : [[...path, name]])));
        }
        const entry = await volume.find(random.pick(paths));
        if (!entry) return;
        if (isDirectory(entry)) await volume.create(entry, "A new file or folder", random.pick([0, 0x10]), 0);
        else await volume.resize(entry, random.below(6000), 0);
        const again = await volume.find(random.pick(paths));
        if (again && again !== ROOT) await (random.oneIn(2) ? volume.remove(again) : volume.rename(again, ROOT, "Renamed"));
      });
      tally(outcome);
    };
  },
} satisfies Target;
