// A compressed cluster's length is stored only to the sector, so other bytes may follow its stream.

import { inflateSync } from "fflate";
import { Decompress } from "fzstd";
import { MiB } from "../../base/size.ts";
import { u24, u32 } from "../../base/wire.ts";

const ZSTD_MAGIC = 0xfd2f_b528;
/** The decoder allocates the window that a frame asks for, and a cluster has at most 2 MiB. */
const MAX_WINDOW = 8 * MiB;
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
  const contentSize = bytes.subarray(sizeAt, sizeAt + sizeBytes).reduceRight((size, byte) => size * 256 + byte, 0);
  const window = singleSegment ? contentSize : 2 ** (10 + (bytes[5]! >> 3));
  if (window > MAX_WINDOW) throw new Error("its window is too large");
  let at = sizeAt + sizeBytes;
  for (let last = false; !last; ) {
    if (at + u24.size > bytes.length) throw new Error("it is cut short");
    const header = u24.get(bytes, at, true);
    last = (header & 1) !== 0;
    at += u24.size + (((header >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : header >> 3);
  }
  const checksumBytes = descriptor & 0x04 ? 4 : 0;
  return at + checksumBytes;
}

export function unzstdCluster(packed: Uint8Array, size: number): Uint8Array {
  const cluster = new Uint8Array(size);
  let filled = 0;
  const collect = (part: Uint8Array): void => {
    if (filled + part.length > size) throw new Error("it is too long");
    cluster.set(part, filled);
    filled += part.length;
  };
  while (filled < size) {
    const length = zstdFrameLength(packed);
    new Decompress(collect).push(packed.subarray(0, length), true);
    packed = packed.subarray(length);
  }
  return cluster;
}
