import { KiB } from "../../base/size.ts";
import type { Endpoint } from "../endpoint.ts";
import { ByteRing } from "./byte-ring.ts";
import { MAX_SACK_BLOCKS, type Span } from "./tcp-segment.ts";

/** A segment that would make more gaps than this is dropped. */
const MAX_GAPS = 256;
const LARGEST_DELIVERY = 64 * KiB;

/** The half of a TCP connection that takes the guest's data. Offsets count the stream's bytes from 0. */
export class Receiver {
  /** Everything before this offset has arrived. */
  #next = 0;
  /** Has the bytes that the reader has had no room for, and those beyond a gap. */
  readonly #held = new ByteRing();
  /** What has arrived beyond a gap, with the latest first. */
  #islands: Span[] = [];
  #finAt: number | undefined;
  #isBlocked = false;
  #isOver = false;
  readonly #size: number;
  readonly #reader: () => Endpoint | undefined;

  constructor(size: number, reader: () => Endpoint | undefined) {
    this.#size = size;
    this.#reader = reader;
  }

  /** The offset to acknowledge. A FIN counts as one byte. */
  get acknowledged(): number {
    return this.#next + (this.#next === this.#finAt ? 1 : 0);
  }

  /** The window's right edge. It moves only as the reader takes data, which is what holds the guest back. */
  get edge(): number {
    return this.#held.start + this.#size;
  }

  get sacks(): Span[] {
    return this.#islands.slice(0, MAX_SACK_BLOCKS);
  }

  /** Whether the reader has been given all the data, and its end. */
  get isOver(): boolean {
    return this.#isOver;
  }

  /** Returns whether the segment was just the one that was due. Any other must be acknowledged at once, so that the guest can repair it. */
  accept(offset: number, data: Uint8Array, isFin: boolean): boolean {
    const limit = Math.min(this.edge, this.#finAt ?? Infinity);
    const [start, end] = [Math.max(offset, this.#next), Math.min(offset + data.length, limit)];
    const isWhole = end === offset + data.length;
    const isDue = offset === this.#next && isWhole && this.#islands.length === 0;
    if (start < end) this.#take(start, data.subarray(start - offset, end - offset));
    if (isFin && isWhole && end >= this.#held.end) this.#finAt ??= end;
    this.#deliver();
    return isDue && !isFin;
  }

  /** The reader has room again. */
  resume(): void {
    this.#isBlocked = false;
    this.#deliver();
  }

  /** Hands the reader all that has arrived in order, whether or not it has room. */
  flush(): void {
    while (this.#held.start < this.#next) this.resume();
  }

  #take(start: number, data: Uint8Array): void {
    const end = start + data.length;
    if (start === this.#next && this.#held.end === this.#held.start && !this.#isBlocked) {
      this.#held.discardBefore((this.#next = end));
      return this.#write(data);
    }
    const apart = this.#islands.filter(([from, to]) => from > end || to < start);
    if (apart.length >= MAX_GAPS && start > this.#next) return;
    const touching = this.#islands.filter(([from, to]) => from <= end && to >= start).flat();
    const joined: Span = [Math.min(start, ...touching), Math.max(end, ...touching)];
    this.#held.put(start, data);
    if (start === this.#next) this.#next = joined[1];
    else apart.unshift(joined);
    this.#islands = apart;
  }

  #deliver(): void {
    while (!this.#isBlocked && this.#held.start < this.#next) {
      const { start } = this.#held;
      const data = this.#held.copy(start, new Uint8Array(Math.min(this.#next - start, LARGEST_DELIVERY)));
      this.#held.discardBefore(start + data.length);
      this.#write(data);
    }
    if (this.#isOver || this.#held.start !== this.#finAt) return;
    this.#isOver = true;
    this.#reader()?.end();
  }

  #write(data: Uint8Array): void {
    this.#isBlocked = this.#reader()?.write(data) === false;
  }
}
