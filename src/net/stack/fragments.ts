import { GuestError } from "../../base/errors.ts";
import { FRAGMENT_OFFSET, type IpPacket, Ipv4, MAX_IP_SIZE, MORE_FRAGMENTS } from "../packets.ts";

/** A further packet takes the place of the oldest. */
const MAX_INCOMPLETE = 16;
/** A packet's ID comes round again in time, so one that has lost a fragment must not wait for long. */
const PATIENCE_MS = 10_000;
const UNIT = 8;

interface Incomplete {
  readonly payload: Uint8Array;
  /** A flag for each eight bytes that have come. */
  readonly filled: Uint8Array;
  readonly startedAt: number;
  first?: IpPacket;
  length?: number;
}

/** Joins the fragments of a guest's IP packets. */
export class Reassembly {
  readonly #incomplete = new Map<string, Incomplete>();

  /** Returns the whole packet, once this is its last fragment to come. */
  add(packet: IpPacket, now: number): IpPacket | undefined {
    const { source, target, protocol, id, fragment, payload } = packet;
    const [offset, hasMore] = [(fragment & FRAGMENT_OFFSET) * UNIT, (fragment & MORE_FRAGMENTS) !== 0];
    if (offset === 0 && !hasMore) return packet;
    const end = offset + payload.length;
    if (end > MAX_IP_SIZE - Ipv4.size || (hasMore && end % UNIT !== 0)) throw new GuestError("an IP fragment has a wrong offset or length");
    const key = [source, target, protocol, id].join();
    const whole = this.#find(key, now);
    whole.payload.set(payload, offset);
    whole.filled.fill(1, offset / UNIT, Math.ceil(end / UNIT));
    if (offset === 0) whole.first = packet;
    if (!hasMore) whole.length = end;
    if (!whole.first || whole.length === undefined || whole.filled.subarray(0, Math.ceil(whole.length / UNIT)).includes(0))
      return undefined;
    this.#incomplete.delete(key);
    return { ...whole.first, payload: whole.payload.slice(0, whole.length) };
  }

  #find(key: string, now: number): Incomplete {
    const known = this.#incomplete.get(key);
    if (known && now - known.startedAt < PATIENCE_MS) return known;
    this.#incomplete.delete(key);
    if (this.#incomplete.size === MAX_INCOMPLETE) this.#incomplete.delete(this.#incomplete.keys().next().value!);
    const started = { payload: new Uint8Array(MAX_IP_SIZE), filled: new Uint8Array(Math.ceil(MAX_IP_SIZE / UNIT)), startedAt: now };
    this.#incomplete.set(key, started);
    return started;
  }
}
