import { KiB, MiB } from "../base/size.ts";
import { type Frame, wireFrames } from "./frame.ts";

/** Each fault applies to the two directions separately, and to each frame as a wire would carry it. */
export interface NetFaults {
  /** The share of the frames that are lost, from 0 to 1. */
  loss?: number;
  /** How long each frame is under way. A round trip takes twice as long. */
  delayMs?: number;
  /** The share of the frames that are held back for a moment, so that later ones overtake them. */
  reorder?: number;
  /** The rate of the link. Frames queue up before it, and are dropped when the queue is full. */
  bytesPerSecond?: number;
  /** Every frame is lost, although the guest sees its link as up. */
  dead?: boolean;
}

const REORDER_MS = 1;
/** The queue before a slow link holds what the link carries in this time, or else a minimum of bytes. */
const RATE_QUEUE = { ms: 200, minBytes: 96 * KiB };
const MAX_DELAYED_BYTES = 16 * MiB;
/** What a frame counts for beside its bytes, so that tiny frames are bounded too. */
export const FRAME_OVERHEAD = 256;

/** One direction of a link. */
export class FaultyWire {
  dropped = 0;
  readonly #deliver: (frame: Frame) => void;
  readonly #random: () => number;
  /** Undefined while there are none. */
  #faults: NetFaults | undefined;
  /** In the order in which they are due. */
  #delayed: { due: number; bytes: Uint8Array }[] = [];
  #delayedBytes = 0;
  /** When the link will have carried all that it has been given. */
  #freeAt = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(deliver: (frame: Frame) => void, random = Math.random) {
    this.#deliver = deliver;
    this.#random = random;
  }

  /** The frames that are under way arrive at once. */
  setFaults(faults: NetFaults): void {
    this.#faults = Object.values(faults).some(Boolean) ? faults : undefined;
    this.#freeAt = 0;
    this.#deliverUntil(Infinity);
  }

  /** Drops the frames that are under way. */
  clear(): void {
    clearTimeout(this.#timer);
    [this.#delayed, this.#delayedBytes, this.#freeAt] = [[], 0, 0];
  }

  send(frame: Frame): void {
    const faults = this.#faults;
    if (!faults) return this.#deliver(frame);
    const now = performance.now();
    for (const bytes of wireFrames(frame)) {
      const due = this.#arrival(faults, bytes.length, now);
      if (due === undefined) this.dropped++;
      else if (due <= now) this.#deliver({ bytes });
      else this.#delay(due, bytes);
    }
  }

  /** Undefined for a frame that is lost. */
  #arrival({ loss = 0, delayMs = 0, reorder = 0, bytesPerSecond, dead }: NetFaults, size: number, now: number): number | undefined {
    if (dead || this.#random() < loss || this.#delayedBytes > MAX_DELAYED_BYTES) return undefined;
    let sent = now;
    if (bytesPerSecond) {
      const perMs = bytesPerSecond / 1000;
      if (this.#freeAt - now > Math.max(RATE_QUEUE.ms, RATE_QUEUE.minBytes / perMs)) return undefined;
      sent = this.#freeAt = Math.max(now, this.#freeAt) + size / perMs;
    }
    // On a slow link, the next frames need time to overtake.
    const holdMs = REORDER_MS + (bytesPerSecond ? (2000 * size) / bytesPerSecond : 0);
    return sent + delayMs + (this.#random() < reorder ? holdMs : 0);
  }

  #delay(due: number, bytes: Uint8Array): void {
    const index = this.#delayed.findLastIndex((other) => other.due <= due) + 1;
    this.#delayed.splice(index, 0, { due, bytes: bytes.slice() });
    this.#delayedBytes += bytes.length + FRAME_OVERHEAD;
    if (index === 0) this.#wait();
  }

  #wait(): void {
    clearTimeout(this.#timer);
    const [first] = this.#delayed;
    if (first) this.#timer = setTimeout(() => this.#deliverUntil(performance.now()), Math.ceil(first.due - performance.now()));
  }

  #deliverUntil(time: number): void {
    const later = this.#delayed.findIndex(({ due }) => due > time);
    for (const { bytes } of this.#delayed.splice(0, later === -1 ? Infinity : later)) {
      this.#delayedBytes -= bytes.length + FRAME_OVERHEAD;
      this.#deliver({ bytes });
    }
    this.#wait();
  }
}
