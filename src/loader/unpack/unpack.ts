// Unpacks a kernel's payload: a compressed stream whose last four bytes give the unpacked size.

import { formatExactSize, GiB } from "../../base/size.ts";
import { u32 } from "../../base/wire.ts";
import { unpackZstd } from "../../base/zstd.ts";
import { unpackLz4 } from "./lz4.ts";
import { unpackLzma, unpackXz } from "./xz.ts";

const MAX_UNPACKED_SIZE = 1 * GiB;
/** No real kernel packs this well in any format. The limit stops us from allocating a huge size that a damaged file states. */
const MAX_RATIO = 32_768;
const SIZE_BYTES = 4;

const MAGICS = {
  gzip: [0x1f, 0x8b, 0x08],
  xz: [0xfd, 0x37, 0x7a, 0x58, 0x5a, 0x00],
  lzma: [0x5d, 0x00, 0x00],
  lz4: [0x02, 0x21, 0x4c, 0x18],
  zstd: [0x28, 0xb5, 0x2f, 0xfd],
} as const;
export type Compression = keyof typeof MAGICS;

export function compressionOf(bytes: Uint8Array): Compression | undefined {
  const names = Object.keys(MAGICS) as Compression[];
  return names.find((name) => MAGICS[name].every((byte, index) => bytes[index] === byte));
}

async function unpackGzip(stream: Uint8Array, size: number): Promise<Uint8Array> {
  const output = new Uint8Array(size);
  const reader = new Blob([new Uint8Array(stream)]).stream().pipeThrough(new DecompressionStream("gzip")).getReader();
  let length = 0;
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    if (length + next.value.length > size) {
      await reader.cancel();
      throw new Error("it is longer than its stated size");
    }
    output.set(next.value, length);
    length += next.value.length;
  }
  return output.subarray(0, length);
}

/** The streaming zstd decoder is a little faster, but it never frees its window if the data is damaged. */
const UNPACKERS = { gzip: unpackGzip, xz: unpackXz, lzma: unpackLzma, lz4: unpackLz4, zstd: unpackZstd };

/** Throws if the data is damaged. */
export async function unpack(compression: Compression, payload: Uint8Array): Promise<Uint8Array> {
  const size = u32.get(payload, payload.length - SIZE_BYTES, true);
  if (size === 0 || size > Math.min(MAX_UNPACKED_SIZE, payload.length * MAX_RATIO))
    throw new Error(`it gives its size as ${formatExactSize(size)}`);
  // The size is a part of gzip's own format, and is appended to the others.
  const stream = compression === "gzip" ? payload : payload.subarray(0, -SIZE_BYTES);
  const output = await UNPACKERS[compression](stream, size);
  if (output.length !== size) throw new Error(`it does not hold the ${size} bytes that it should`);
  return output;
}
