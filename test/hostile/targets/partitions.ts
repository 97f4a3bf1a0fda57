// Damaged GPT, MBR and El Torito tables. A GPT gets its checksums mended, so that the damage is believed.

import assert from "node:assert/strict";
import { crc32 } from "../../../src/base/crc32.ts";
import { devicePathToText } from "../../../src/firmware/uefi/device-path-text.ts";
import { memoryMedium } from "../../../src/firmware/uefi/medium.ts";
import { GptHeader } from "../../../src/firmware/uefi/partition-formats.ts";
import { findPartitions, MAX_PARTITIONS } from "../../../src/firmware/uefi/partitions.ts";
import { withTools } from "../../../src/firmware/uefi/testing/images.ts";
import { mutateInPlace, structuredOffsets } from "../mutate.ts";
import type { Target } from "../target.ts";

const SCRIPTS = [
  "truncate -s 64K image; printf 'label: gpt\\nlabel-id: 00000000-0000-0000-0000-000000000001\\nfirst-lba: 34\\n34,10,U\\n50,10,L\\n' | sfdisk -q image",
  "truncate -s 64K image; printf 'label: dos\\nlabel-id: 0x1\\n1,9,ef\\n20,90,5\\n22,10,83\\n40,10,83\\n' | sfdisk -q image",
  "mkdir t; truncate -s 4K t/a t/b; rm image; xorriso -as mkisofs -no-pad -b a -no-emul-boot -eltorito-alt-boot -e b -no-emul-boot -o image t",
];

function mendGpt(image: Uint8Array): void {
  const header = image.subarray(512, 512 + GptHeader.size);
  const { entriesLba, entryCount, entrySize } = GptHeader.read(header);
  GptHeader.write(header, { crc: 0, entriesCrc: crc32(image.subarray(entriesLba * 512, entriesLba * 512 + entryCount * entrySize)) });
  GptHeader.write(header, { crc: crc32(header) });
}

export default {
  cases: 25_000,
  reaches: ["gpt", "mbr", "el-torito", "none"],
  prepare() {
    const disks = SCRIPTS.map((script) => new Uint8Array(withTools(script).image)).map((bytes) => ({
      bytes,
      offsets: structuredOffsets(bytes),
    }));
    return async (random, tally) => {
      const disk = random.pick(disks);
      const image = disk.bytes.slice(0, random.oneIn(10) ? random.below(disk.bytes.length) : undefined);
      mutateInPlace(random, image, disk.offsets);
      if (disk === disks[0] && image.length >= 1024) mendGpt(image);
      const partitions = await findPartitions(memoryMedium(image, random.pick([512, 512, 512, 2048, 4096])));
      assert.ok(partitions.length <= MAX_PARTITIONS);
      for (const { offset, size, node } of partitions)
        assert.ok(offset >= 0 && size > 0 && offset + size <= image.length, devicePathToText([node]));
      tally(partitions[0]?.scheme ?? "none");
    };
  },
} satisfies Target;
