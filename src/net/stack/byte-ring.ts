const MIN_CAPACITY = 2048;

/** Holds a stretch of a stream, by the offsets that its bytes have in the stream. It grows as needed, and its user sets the limit. */
export class ByteRing {
  /** The offset of the first byte that is held. */
  start = 0;
  /** The offset behind the last one. There may be holes before it. */
  end = 0;
  #bytes = new Uint8Array(0);

  put(offset: number, data: Uint8Array): void {
    if (data.length === 0) return;
    const end = Math.max(this.end, offset + data.length);
    if (end - this.start > this.#bytes.length) {
      const held = this.copy(this.start, new Uint8Array(this.end - this.start));
      this.#bytes = new Uint8Array(Math.max(MIN_CAPACITY, 2 ** Math.ceil(Math.log2(end - this.start))));
      this.put(this.start, held);
    }
    const at = offset % this.#bytes.length;
    const beforeWrap = this.#bytes.length - at;
    this.#bytes.set(data.subarray(0, beforeWrap), at);
    if (data.length > beforeWrap) this.#bytes.set(data.subarray(beforeWrap));
    this.end = end;
  }

  /** Fills `target` with the bytes from `offset` on, and returns it. */
  copy(offset: number, target: Uint8Array): Uint8Array {
    if (target.length === 0) return target;
    const at = offset % this.#bytes.length;
    const first = this.#bytes.subarray(at, at + target.length);
    target.set(first);
    if (first.length < target.length) target.set(this.#bytes.subarray(0, target.length - first.length), first.length);
    return target;
  }

  discardBefore(offset: number): void {
    this.start = offset;
    this.end = Math.max(this.end, offset);
  }
}
