// Helpers for scatter/gather lists.

const ZEROS = new Uint8Array(64 * 1024);

export function totalLength(buffers: readonly Uint8Array[]): number {
  let length = 0;
  for (const buffer of buffers) length += buffer.length;
  return length;
}

/** Views of `length` bytes of the list, from `start` on. */
export function sliceBuffers(
  buffers: readonly Uint8Array[],
  start: number,
  length: number,
): readonly Uint8Array[] {
  if (start === 0 && length === totalLength(buffers)) return buffers;
  const slices: Uint8Array[] = [];
  for (const buffer of buffers) {
    if (length === 0) break;
    if (start >= buffer.length) {
      start -= buffer.length;
      continue;
    }
    const slice = buffer.subarray(start, start + length);
    slices.push(slice);
    length -= slice.length;
    start = 0;
  }
  return slices;
}

/** Copies `bytes` into the list, as far as both reach. */
export function scatter(bytes: Uint8Array, buffers: readonly Uint8Array[]): void {
  let at = 0;
  for (const buffer of buffers) {
    if (at >= bytes.length) break;
    buffer.set(bytes.subarray(at, at + buffer.length));
    at += buffer.length;
  }
}

export function fillZeros(buffers: readonly Uint8Array[]): void {
  // On shared memory `fill` stores a byte at a time, while `set` moves words.
  for (const buffer of buffers) {
    for (let at = 0; at < buffer.length; at += ZEROS.length) {
      buffer.set(ZEROS.subarray(0, buffer.length - at), at);
    }
  }
}
