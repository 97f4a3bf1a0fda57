/**
 * A part of the shared memory whose integers any thread may access, because every access is atomic. An address
 * outside the part throws a RangeError.
 */
export class AtomicWords {
  readonly #start: number;
  readonly #bytes: Uint8Array;
  readonly #words: Int32Array;
  readonly #doubleWords: BigUint64Array;

  /** The part has the addresses from `start` up to `end`. They count from `origin`, which is zero or an arena's address. */
  constructor(shared: SharedArrayBuffer, origin: number, start: number, end: number) {
    this.#start = start;
    this.#bytes = new Uint8Array(shared, origin + start, end - start);
    this.#words = new Int32Array(shared, origin + start, (end - start) / 4);
    this.#doubleWords = new BigUint64Array(shared, origin + start, (end - start) / 8);
  }

  /** A view, not a copy. */
  bytes(address: number, length: number): Uint8Array {
    return this.#bytes.subarray(address - this.#start, address - this.#start + length);
  }

  u8(address: number): number {
    return Atomics.load(this.#bytes, address - this.#start);
  }

  u32(address: number): number {
    return Atomics.load(this.#words, (address - this.#start) >> 2) >>> 0;
  }

  u64(address: number): bigint {
    return Atomics.load(this.#doubleWords, (address - this.#start) >> 3);
  }

  setU32(address: number, value: number): void {
    Atomics.store(this.#words, (address - this.#start) >> 2, value);
  }

  setU64(address: number, value: bigint): void {
    Atomics.store(this.#doubleWords, (address - this.#start) >> 3, value);
  }

  /** Returns those of the bits that were set before. */
  setBits(address: number, bits: number): number {
    return Atomics.or(this.#words, (address - this.#start) >> 2, bits) & bits;
  }

  /** Returns those of the bits that were set before. */
  clearBits(address: number, bits: number): number {
    return Atomics.and(this.#words, (address - this.#start) >> 2, ~bits) & bits;
  }

  /** Returns what the word was before. */
  add(address: number, amount: number): number {
    return Atomics.add(this.#words, (address - this.#start) >> 2, amount) >>> 0;
  }

  /** Returns the word, and leaves zero in its place. */
  take(address: number): number {
    return Atomics.exchange(this.#words, (address - this.#start) >> 2, 0);
  }

  /** Blocks until the word is notified, unless it has another value. */
  waitWhile(address: number, value: number): void {
    Atomics.wait(this.#words, (address - this.#start) >> 2, value);
  }

  notify(address: number): void {
    Atomics.notify(this.#words, (address - this.#start) >> 2);
  }
}
