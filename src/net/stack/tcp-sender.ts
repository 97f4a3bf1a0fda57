// The half of a TCP connection that sends to the guest. Offsets count the stream's bytes from 0, and a FIN counts as one byte.
//
// Loss is found as in RFC 8985: a flight is lost once one that was sent later has arrived, and a silence is broken by a probe, long
// before the retransmission timer would. The congestion window follows Reno, with a gentler cut.

import { ByteRing } from "./byte-ring.ts";
import type { Clock } from "./clock.ts";
import type { Span } from "./tcp-segment.ts";

/** The data of one frame. The NIC cuts it into segments, unless the guest takes it whole. */
const LARGEST_FLIGHT = 65_000;
const MAX_FLIGHTS = 512;
const FIRST_WINDOW_SEGMENTS = 10;
const MIN_WINDOW_SEGMENTS = 4;
const WINDOW_CUT = 0.7;
/** A flight is lost at once if this many later segments have overtaken it. */
const OVERTAKERS = 3;
const PROBES = 2;
const FIRST_RTT_MS = 200;
/** An emulated guest often stalls for a moment, so probes are quick only on a link that has lost something. */
const MIN_PROBE_MS = { sound: 50, lossy: 4 };
const DELAYED_ACK_MS = 200;
const MIN_TIMEOUT_MS = 200;
const MAX_TIMEOUT_MS = 8000;
const GIVE_UP_MS = 15 * 60_000;

/** Bytes that were sent together, and have not been acknowledged. */
interface Flight {
  start: number;
  end: number;
  sentAt: number;
  /** How many bytes had been sent, repeats included, when this flight's last one was. */
  order: number;
  fate: "sent" | "arrived" | "lost";
  isRepeat: boolean;
}

export interface SenderLink {
  readonly clock: Clock;
  mss(): number;
  send(offset: number, length: number, isFin: boolean): void;
}

export interface Acknowledgement {
  readonly offset: number;
  readonly window: number;
  readonly sacks: readonly Span[];
  /** True if the connection has no SACK, and the segment carried nothing else. Such segments are then the only sign of a loss. */
  readonly mayBeDuplicate: boolean;
}

export class Sender {
  readonly data = new ByteRing();
  /** The first offset that has never been sent. */
  next = 0;
  acknowledged = 0;
  retransmissions = 0;
  readonly #link: SenderLink;
  readonly #size: number;
  #isEnded = false;
  #flights: Flight[] = [];
  /** The right edge of the guest's window. */
  #edge = 0;
  #congestionWindow = 0;
  #threshold = Infinity;
  /** The window is not cut again for a loss before this offset. */
  #recoveryEnd = 0;
  #duplicates = 0;
  #sentBytes = 0;
  /** The highest `order` that has arrived. */
  #latestArrived = 0;
  #rtt: { smooth: number; spread: number; least: number } | undefined;
  #overdueAt = Infinity;
  /** The timer runs from here, and has fired `#tries` times since the last progress. */
  #quietSince = 0;
  #tries = 0;
  #heardAt = 0;

  /** `size` is how much data it takes before it holds its writer back. */
  constructor(link: SenderLink, size: number) {
    this.#link = link;
    this.#size = size;
  }

  get isFull(): boolean {
    return this.data.end - this.data.start >= this.#size;
  }

  get isHalfEmpty(): boolean {
    return this.data.end - this.data.start <= this.#size / 2;
  }

  /** Whether the guest has all the data, and its end. */
  get isOver(): boolean {
    return this.acknowledged > this.data.end;
  }

  /** When `expire` must be called. */
  get deadline(): number {
    const isWaiting = this.#flights.length > 0 || this.next < this.data.end;
    return isWaiting ? Math.min(this.#overdueAt, this.#quietSince + Math.min(this.#patience(), MAX_TIMEOUT_MS)) : Infinity;
  }

  open(window: number): void {
    this.#edge = window;
    this.#congestionWindow = FIRST_WINDOW_SEGMENTS * this.#link.mss();
    this.#quietSince = this.#heardAt = this.#link.clock.now();
  }

  write(bytes: Uint8Array): void {
    if (this.#isEnded) return;
    this.#noteWork();
    this.data.put(this.data.end, bytes);
  }

  end(): void {
    this.#noteWork();
    this.#isEnded = true;
  }

  acknowledge({ offset, window, sacks, mayBeDuplicate }: Acknowledgement): void {
    if (offset < this.acknowledged || offset > this.next) return;
    const now = (this.#heardAt = this.#link.clock.now());
    const progress = offset - this.acknowledged;
    const edgeBefore = this.#edge;
    // An older segment with the same offset may have been overtaken.
    this.#edge = progress > 0 ? offset + window : Math.max(this.#edge, offset + window);
    if (this.#flights.length === 0) return void (this.#edge > edgeBefore && this.#restartTimer(now));
    const arrived = [[this.acknowledged, offset], ...sacks].reduce((sum, [start, end]) => sum + this.#noteArrival(start!, end!, now), 0);
    this.#flights = this.#flights.filter(({ end }) => end > offset);
    if (this.#flights[0]) this.#flights[0].start = offset;
    this.acknowledged = offset;
    this.data.discardBefore(Math.min(offset, this.data.end));
    if (progress > 0 || arrived > 0) this.#restartTimer(now);
    this.#grow(arrived);
    this.#duplicates = progress > 0 ? 0 : this.#duplicates + Number(mayBeDuplicate && this.#edge === edgeBefore);
    if (mayBeDuplicate && (this.#duplicates === OVERTAKERS || (progress > 0 && offset < this.#recoveryEnd))) {
      this.#splitAt(offset + this.#link.mss());
      if (this.#flights[0]) this.#lose(this.#flights[0]);
    }
    this.#findLosses(now);
  }

  /** Sends all that the windows allow: first what was lost, and then new data. */
  pump(): void {
    const mss = this.#link.mss();
    let room = this.#flights.reduce((left, { start, end, fate }) => left - (fate === "sent" ? end - start : 0), this.#congestionWindow);
    const burst = (): number => Math.min(LARGEST_FLIGHT, mss * Math.min(Math.ceil(room / mss), Math.floor(LARGEST_FLIGHT / mss) || 1));
    for (const flight of this.#flights) {
      if (flight.fate !== "lost" || room <= 0) continue;
      this.#splitAt(flight.start + burst());
      room -= flight.end - flight.start;
      this.#transmit(flight, true);
    }
    while (room > 0 && this.#flights.length < MAX_FLIGHTS && this.next <= this.data.end) {
      const unsent = this.data.end - this.next;
      const length = unsent === 0 ? Number(this.#isEnded) : Math.min(unsent, this.#edge - this.next, burst());
      // A sliver of window is worth using only if no acknowledgement is due that would widen it.
      if (length <= 0 || (length < Math.min(unsent, mss) && this.#flights.length > 0)) return;
      const flight: Flight = { start: this.next, end: (this.next += length), sentAt: 0, order: 0, fate: "sent", isRepeat: false };
      this.#flights.push(flight);
      room -= length;
      this.#transmit(flight, false);
    }
  }

  /** Returns false if the guest has been silent for so long that the connection is lost. Otherwise, call `pump` next. */
  expire(): boolean {
    const now = this.#link.clock.now();
    if (now >= this.#overdueAt) return (this.#findLosses(now), true);
    if (now - this.#heardAt > GIVE_UP_MS) return false;
    const last = this.#flights.findLast(({ fate }) => fate !== "arrived");
    if (this.#flights.length === 0) {
      // The window is shut. An old offset makes the guest say whether it still is.
      this.#link.send(this.acknowledged - 1, 0, false);
    } else if (last && this.#tries < PROBES) {
      this.#transmit(this.#splitAt(last.end - this.#link.mss(), last) ?? last, true);
    } else {
      // A receiver may throw away what it has reported beyond a gap, so all is sent again.
      for (const flight of this.#flights) this.#lose(flight);
      this.#congestionWindow = this.#link.mss();
    }
    this.#quietSince = now;
    this.#tries++;
    return true;
  }

  #patience(): number {
    const { smooth, spread } = this.#rtt ?? { smooth: FIRST_RTT_MS, spread: 0 };
    const timeout = Math.max(MIN_TIMEOUT_MS, smooth + 4 * spread);
    if (this.#flights.length === 0) return timeout * 2 ** this.#tries;
    if (this.#tries >= PROBES) return timeout * 2 ** (this.#tries - PROBES);
    if (this.#recoveryEnd > 0) return Math.max(MIN_PROBE_MS.lossy, 2 * smooth) * 4 ** this.#tries;
    const isAlone = this.next - this.acknowledged <= this.#link.mss();
    return Math.max(MIN_PROBE_MS.sound, 2 * smooth) * 2 ** this.#tries + (isAlone ? DELAYED_ACK_MS : 0);
  }

  /** The time in which there was nothing to send is no silence of the guest's. */
  #noteWork(): void {
    if (this.acknowledged < this.data.end || this.#isEnded) return;
    this.#heardAt = this.#link.clock.now();
    this.#restartTimer(this.#heardAt);
  }

  #restartTimer(now: number): void {
    this.#quietSince = now;
    this.#tries = 0;
  }

  #transmit(flight: Flight, isRepeat: boolean): void {
    const { start, end } = flight;
    Object.assign(flight, { sentAt: this.#link.clock.now(), order: (this.#sentBytes += end - start), fate: "sent", isRepeat });
    if (isRepeat) this.retransmissions++;
    const isFin = end > this.data.end;
    this.#link.send(start, isFin ? 0 : end - start, isFin);
  }

  /** Cuts the flight that spans the offset in two, and returns its second part. */
  #splitAt(offset: number, flight = this.#flights.find(({ end }) => end > offset)): Flight | undefined {
    if (!flight || offset <= flight.start) return undefined;
    const second = { ...flight, start: offset };
    flight.order -= flight.end - offset;
    flight.end = offset;
    this.#flights.splice(this.#flights.indexOf(flight) + 1, 0, second);
    return second;
  }

  /** Returns how many of the bytes were not known to have arrived. */
  #noteArrival(start: number, end: number, now: number): number {
    if (start >= end) return 0;
    // A guest could otherwise have the flights cut into single bytes.
    if (this.#flights.length < 2 * MAX_FLIGHTS) for (const offset of [start, end]) this.#splitAt(offset);
    let [arrived, sample] = [0, -1];
    for (const flight of this.#flights) {
      if (flight.start < start || flight.end > end || flight.fate === "arrived") continue;
      flight.fate = "arrived";
      arrived += flight.end - flight.start;
      const elapsed = now - flight.sentAt;
      if (!flight.isRepeat) sample = elapsed;
      // An answer that comes too soon after a repeat is for the first sending.
      if (!flight.isRepeat || elapsed >= (this.#rtt?.least ?? 0)) this.#latestArrived = Math.max(this.#latestArrived, flight.order);
    }
    if (sample >= 0) this.#measure(sample);
    return arrived;
  }

  #measure(sample: number): void {
    const rtt = (this.#rtt ??= { smooth: sample, spread: sample / 2, least: sample });
    rtt.spread += (Math.abs(sample - rtt.smooth) - rtt.spread) / 4;
    rtt.smooth += (sample - rtt.smooth) / 8;
    rtt.least = Math.min(rtt.least, sample);
  }

  #grow(arrived: number): void {
    const window = this.#congestionWindow;
    const growth = window < this.#threshold ? arrived : this.acknowledged < this.#recoveryEnd ? 0 : (arrived * this.#link.mss()) / window;
    this.#congestionWindow = Math.min(window + growth, 2 * this.#size);
  }

  #findLosses(now: number): void {
    this.#overdueAt = Infinity;
    for (const flight of this.#flights) {
      if (flight.fate !== "sent" || flight.order >= this.#latestArrived) continue;
      const due = flight.sentAt + 1.25 * (this.#rtt?.smooth ?? 0);
      if (now >= due || this.#latestArrived - flight.order >= OVERTAKERS * this.#link.mss()) this.#lose(flight);
      else this.#overdueAt = Math.min(this.#overdueAt, due);
    }
  }

  #lose(flight: Flight): void {
    flight.fate = "lost";
    if (flight.start < this.#recoveryEnd) return;
    this.#recoveryEnd = this.next;
    this.#congestionWindow = this.#threshold = Math.max(MIN_WINDOW_SEGMENTS * this.#link.mss(), WINDOW_CUT * this.#congestionWindow);
  }
}
