// Helpers for scatter/gather lists.

const ZEROS = new Uint8Array(64 * 1024);

export function totalLength(buffers: readonly Uint8Array[]): number {
  let length = 0;
  for (const buffer of buffers) length += buffer.length;
  return length;
}

/** Views of `length` bytes of the list, from `start` on. */
export function sliceBuffers(buffers: readonly Uint8Array[], start: number, length: number): readonly Uint8Array[] {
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

/** `bytes` must not be shared, and must start at a multiple of 4 in its buffer. */
export function isAllZeros(bytes: Uint8Array): boolean {
  const words = new Int32Array(bytes.buffer, bytes.byteOffset, bytes.length >>> 2);
  for (let i = 0; i < words.length; i++) if (words[i] !== 0) return false;
  return bytes.subarray(words.length * 4).every((byte) => byte === 0);
}

/** Cuts a list into consecutive parts, without walking it from the start for each. */
export class BufferCursor {
  readonly #buffers: readonly Uint8Array[];
  #index = 0;
  #within = 0;

  constructor(buffers: readonly Uint8Array[]) {
    this.#buffers = buffers;
  }

  take(length: number): Uint8Array[] {
    const parts: Uint8Array[] = [];
    while (length > 0) {
      const buffer = this.#buffers[this.#index]!;
      const count = Math.min(length, buffer.length - this.#within);
      parts.push(count === buffer.length ? buffer : buffer.subarray(this.#within, this.#within + count));
      length -= count;
      this.#within += count;
      if (this.#within === buffer.length) {
        this.#index++;
        this.#within = 0;
      }
    }
    return parts;
  }
}

/** Copies the list to the start of `target`, and returns that part of it. */
export function gather(buffers: readonly Uint8Array[], target: Uint8Array): Uint8Array {
  let at = 0;
  for (const buffer of buffers) {
    target.set(buffer, at);
    at += buffer.length;
  }
  return target.subarray(0, at);
}
