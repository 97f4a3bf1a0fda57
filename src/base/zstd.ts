/**
 * Unpacks zstd frames that hold at most `capacity` bytes, which must be more than 0. The result is empty if they are damaged or hold
 * more. The decoder is the reference one, which copes with the 128 MiB window of a kernel. It is loaded when it is first needed.
 */
export async function unpackZstd(frames: Uint8Array, capacity: number): Promise<Uint8Array> {
  const { ZSTDDecoder } = await import("zstddec");
  const decoder = new ZSTDDecoder();
  await decoder.init();
  return decoder.decode(frames, capacity);
}

/** A frame's header has at most this many bytes. */
export const ZSTD_HEADER_SIZE = 18;
/** The decoder reports damage only by making no progress. */
const MAX_EMPTY_CHUNKS = 16;

/** The unpacked size that a frame's header states. A frame that was packed from a pipe states none. */
export function zstdSize(header: Uint8Array): number | undefined {
  const flags = header[4] ?? 0;
  const isSingleSegment = (flags >> 5) & 1;
  const width = [isSingleSegment, 2, 4, 8][flags >> 6]!;
  const start = 6 - isSingleSegment + [0, 1, 2, 4][flags & 3]!;
  const size = header.subarray(start, start + width).reduceRight((value, byte) => value * 256 + byte, 0);
  return width === 0 ? undefined : size + (width === 2 ? 256 : 0);
}

/** Unpacks zstd frames of any size, piece by piece. Throws if they are damaged. */
export async function* streamZstd(frames: Uint8Array): AsyncGenerator<Uint8Array> {
  const { ZSTDDecoder } = await import("zstddec/stream");
  const decoder = new ZSTDDecoder();
  await decoder.init();
  let empty = 0;
  for (const chunk of decoder.decodeStreaming([frames])) {
    empty = chunk.length > 0 ? 0 : empty + 1;
    if (empty > MAX_EMPTY_CHUNKS) throw new Error("the stream is corrupt");
    yield chunk;
  }
}
