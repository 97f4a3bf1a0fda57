import { MiB } from "../../base/size.ts";
import { type Disk, diskSize } from "../disk.ts";

const STEP = 4 * MiB;

/** Writes what the top layer of `from` holds to `to`, which lies on the same base and has not been written. */
export async function copyChanges(from: Disk, to: Disk): Promise<void> {
  const { sectorSize, sectorCount } = from;
  if (to.sectorCount !== sectorCount) await to.resize(sectorCount);
  const buffer = new Uint8Array(STEP);
  for (const { offset, length, zero } of await from.extents(0, diskSize(from))) {
    if (zero) await to.discard(offset / sectorSize, length / sectorSize);
    for (let at = offset; !zero && at < offset + length; at += STEP) {
      const part = buffer.subarray(0, Math.min(STEP, offset + length - at));
      await from.read(at / sectorSize, [part]);
      await to.write(at / sectorSize, [part]);
    }
  }
}
