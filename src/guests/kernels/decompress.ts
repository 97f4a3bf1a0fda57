// Unpacks the streams that packages and modules are compressed as. Unlike a kernel's payload, they need not state their size.
import xz from "xz-decompress";
import { formatSize, GiB } from "../../base/size.ts";
import { concatBytes } from "../../base/wire.ts";
import { streamZstd } from "../../base/zstd.ts";
import { unpackLzma, xzSize } from "../../loader/unpack/xz.ts";

const MAX_SIZE = 2 * GiB - 1;

type Chunks = Iterable<Uint8Array> | AsyncIterable<Uint8Array>;

function checked(size: number): number {
  if (size > MAX_SIZE) throw new Error(`it unpacks to more than ${formatSize(MAX_SIZE + 1)}`);
  return size;
}

async function* chunksOf(stream: ReadableStream<Uint8Array>): AsyncGenerator<Uint8Array> {
  const reader = stream.getReader();
  try {
    for (let next = await reader.read(); !next.done; next = await reader.read()) yield next.value;
  } finally {
    await reader.cancel().catch(() => undefined);
  }
}

function streamOf(bytes: Uint8Array): ReadableStream<Uint8Array<ArrayBuffer>> {
  return new ReadableStream({ start: (controller) => (controller.enqueue(bytes as Uint8Array<ArrayBuffer>), controller.close()) });
}

async function joined(chunks: Chunks): Promise<Uint8Array> {
  const parts: Uint8Array[] = [];
  let size = 0;
  for await (const chunk of chunks) {
    checked((size += chunk.length));
    parts.push(chunk);
  }
  return concatBytes(parts);
}

/** The packaged decoder is used because it is faster than the loader's, and checks CRC-64. */
async function unxz(packed: Uint8Array): Promise<Uint8Array> {
  const output = new Uint8Array(checked(xzSize(packed)));
  let at = 0;
  for await (const chunk of chunksOf(new xz.XzReadableStream(streamOf(packed)))) {
    output.set(chunk, at);
    at += chunk.length;
  }
  if (at < output.length) throw new Error("it is shorter than its index says");
  return output;
}

async function unbzip2(packed: Uint8Array): Promise<Uint8Array> {
  // @ts-expect-error The package has no types.
  const { default: bz2 } = (await import("bz2")) as { default: { decompress(packed: Uint8Array, checkCrc: boolean): Uint8Array } };
  return bz2.decompress(packed, true);
}

/** By the ending of a file's name. */
const DECOMPRESSORS: Readonly<Record<string, (packed: Uint8Array) => Promise<Uint8Array>>> = {
  gz: (packed) => joined(chunksOf(streamOf(packed).pipeThrough(new DecompressionStream("gzip")))),
  xz: unxz,
  zst: (packed) => joined(streamZstd(packed)),
  lzma: async (packed) => unpackLzma(packed, MAX_SIZE),
  bz2: unbzip2,
};

/** Unpacks a file as the ending of its name says. A name with any other ending is that of a plain file. */
export async function decompress(name: string, bytes: Uint8Array): Promise<Uint8Array> {
  const ending = name.slice(name.lastIndexOf(".") + 1);
  return Object.hasOwn(DECOMPRESSORS, ending) ? DECOMPRESSORS[ending]!(bytes) : bytes;
}
