// LZ4's legacy framing, which kernels use: a magic number, then independent blocks after their lengths.

import { LZ4_SLACK, unpackLz4Block } from "../../base/lz4.ts";

const MAGIC = 0x184c_2102;

export function unpackLz4(stream: Uint8Array, size: number): Uint8Array {
  const words = new DataView(stream.buffer, stream.byteOffset, stream.length);
  const output = new Uint8Array(size + LZ4_SLACK);
  let out = 0;
  for (let at = 0; at + 4 <= stream.length;) {
    const length = words.getUint32(at, true);
    at += 4;
    if (length === MAGIC) continue;
    if (at + length > stream.length) throw new Error("a block is corrupt");
    out = unpackLz4Block(stream.subarray(at, at + length), output, out);
    at += length;
  }
  return output.subarray(0, out);
}
