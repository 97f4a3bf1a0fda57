import { RING_DATA, RING_READ, RING_WANTS_ROOM, RING_WRITE } from "../abi/ring.ts";
import type { AtomicWords } from "./atomic-words.ts";

/** The VMM's end of a ring that it shares with a processor. It is either the reader or the writer. */
export class SharedRing {
  readonly #words: AtomicWords;
  readonly #address: number;
  readonly #capacity: number;
  readonly #entrySize: number;
  readonly #data: Uint8Array;

  /** `capacity` counts entries, and is a power of two. */
  constructor(words: AtomicWords, address: number, capacity: number, entrySize = 1) {
    this.#words = words;
    this.#address = address;
    this.#capacity = capacity;
    this.#entrySize = entrySize;
    this.#data = words.bytes(address + RING_DATA, capacity * entrySize);
  }

  /** How many entries have been written and not yet read. */
  get length(): number {
    return (this.#index(RING_WRITE) - this.#index(RING_READ)) >>> 0;
  }

  /** Writes the entries that fit and returns their number. If any is left, the reader rings when it has made room. */
  write(entries: Uint8Array): number {
    const wanted = entries.length / this.#entrySize;
    // Ask before measuring, or the reader could empty the ring in between and never see the request.
    if (wanted > this.#capacity - this.length) this.#words.setU32(this.#address + RING_WANTS_ROOM, 1);
    const count = Math.min(wanted, this.#capacity - this.length);
    const index = this.#index(RING_WRITE);
    const start = this.#offset(index);
    const beforeWrap = Math.min(count * this.#entrySize, this.#data.length - start);
    this.#data.set(entries.subarray(0, beforeWrap), start);
    this.#data.set(entries.subarray(beforeWrap, count * this.#entrySize));
    this.#words.setU32(this.#address + RING_WRITE, index + count);
    return count;
  }

  /** A copy of the unread entries, which stay in the ring. */
  peek(limit = Infinity): Uint8Array {
    const start = this.#offset(this.#index(RING_READ));
    const entries = new Uint8Array(Math.min(this.length, limit) * this.#entrySize);
    const beforeWrap = this.#data.subarray(start, start + entries.length);
    entries.set(beforeWrap);
    entries.set(this.#data.subarray(0, entries.length - beforeWrap.length), beforeWrap.length);
    return entries;
  }

  /** Takes every entry, or the first `limit`. */
  read(limit?: number): Uint8Array {
    const entries = this.peek(limit);
    this.#words.setU32(this.#address + RING_READ, this.#index(RING_READ) + entries.length / this.#entrySize);
    return entries;
  }

  /** For the reader, after it has read: whether the writer waits to hear of that. */
  takeWantsRoom(): boolean {
    return this.#words.clearBits(this.#address + RING_WANTS_ROOM, 1) !== 0;
  }

  /** Only while the processor is not running. */
  clear(): void {
    this.#words.bytes(this.#address, RING_DATA).fill(0);
  }

  #index(field: number): number {
    return this.#words.u32(this.#address + field);
  }

  #offset(index: number): number {
    return (index & (this.#capacity - 1)) * this.#entrySize;
  }
}
