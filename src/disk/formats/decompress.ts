// Unpacks the compressed clusters of a qcow2 file. The file rounds a cluster's packed length up to a sector, so unrelated bytes may
// follow the packed stream.

import { inflateSync } from "fflate";
import { u24, u32 } from "../../base/wire.ts";
import { unpackZstd } from "../../base/zstd.ts";

const ZSTD_MAGIC = 0xfd2f_b528;
const RUN_LENGTH_BLOCK = 1;

export function inflateCluster(packed: Uint8Array, size: number): Uint8Array {
  const cluster = inflateSync(packed, { out: new Uint8Array(size) });
  if (cluster.length < size) throw new Error("it is too short");
  return cluster;
}

/** The length of the zstd frame at the start of `bytes` (RFC 8878, section 3.1.1). */
function zstdFrameLength(bytes: Uint8Array): number {
  if (bytes.length < 6 || u32.get(bytes, 0, true) !== ZSTD_MAGIC) throw new Error("it is not a zstd frame");
  const descriptor = bytes[4]!;
  const singleSegment = (descriptor & 0x20) !== 0;
  const sizeBytes = [singleSegment ? 1 : 0, 2, 4, 8][descriptor >> 6]!;
  const sizeAt = (singleSegment ? 5 : 6) + [0, 1, 2, 4][descriptor & 3]!;
  let at = sizeAt + sizeBytes;
  for (let last = false; !last;) {
    if (at + u24.size > bytes.length) throw new Error("it is cut short");
    const header = u24.get(bytes, at, true);
    last = (header & 1) !== 0;
    at += u24.size + (((header >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : header >> 3);
  }
  const checksumBytes = descriptor & 0x04 ? 4 : 0;
  return at + checksumBytes;
}

/** A cluster may consist of several frames. The decoder refuses bytes that follow a frame, so it is given one frame at a time. */
export async function unzstdCluster(packed: Uint8Array, size: number): Promise<Uint8Array> {
  const cluster = new Uint8Array(size);
  for (let filled = 0; filled < size;) {
    const length = zstdFrameLength(packed);
    const part = await unpackZstd(packed.subarray(0, length), size - filled);
    if (part.length === 0) throw new Error("it is damaged or too long");
    cluster.set(part, filled);
    filled += part.length;
    packed = packed.subarray(length);
  }
  return cluster;
}
