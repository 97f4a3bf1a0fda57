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
