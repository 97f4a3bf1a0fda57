import { GuestError } from "../base/errors.ts";
import type { InspectNode } from "../base/inspect.ts";
import { logger } from "../base/log.ts";
import { threadTrace } from "../base/trace.ts";
import type { LockedPages } from "../memory/locked.ts";
import { type OutgoingPacket, type Packet, RingReader, RingWriter } from "./ring.ts";

const log = logger("vmbus");

/** A guest can refill a ring as fast as it is read. After this many packets the reader yields, so that other work can run. */
export const MAX_PACKETS_IN_A_ROW = 8192;

export function newChannelCounts(): Record<"received" | "sent" | "signalsSent" | "ringFull", number> {
  return { received: 0, sent: 0, signalsSent: 0, ringFull: 0 };
}

/**
 * Either end of an open channel. Once it is closed, or the other end has corrupted a ring, it touches no
 * memory: nothing more is received, and nothing can be sent.
 */
export class Channel {
  /** Sees each packet while tracing is on. */
  tracer: ((packet: OutgoingPacket, direction: "received" | "sent") => void) | undefined;
  /** Calls the reader again after its turn was cut short. Without it, a turn lasts until the ring is empty. */
  onTurn: (() => void) | undefined;
  readonly #incoming: RingReader;
  readonly #outgoing: RingWriter;
  readonly #counts: ReturnType<typeof newChannelCounts>;
  #packetsInARow = 0;
  #nextTurn: ReturnType<typeof setTimeout> | undefined;
  #closed = false;
  #error: string | undefined;

  /** `signal` wakes the other end, and the channel adds to `counts`. Throws `GuestError` if there are too few pages for rings. */
  constructor(incoming: LockedPages, outgoing: LockedPages, signal: () => void, counts = newChannelCounts()) {
    this.#counts = counts;
    const countedSignal = (): void => {
      this.#counts.signalsSent++;
      signal();
    };
    this.#incoming = new RingReader(incoming, countedSignal);
    this.#outgoing = new RingWriter(outgoing, countedSignal);
    try {
      this.#incoming.check();
      this.#outgoing.check();
    } catch (error) {
      this.#fail(error);
    }
  }

  /** Whether the other end has corrupted a ring. */
  get failed(): boolean {
    return this.#error !== undefined;
  }

  /**
   * The next packet, valid until the next call. The other end signals again only after this has returned
   * `undefined`, so a caller that stops earlier must come back by itself. `keep` is as in `RingReader.read`.
   */
  receive(keep?: (packet: Packet) => void): Packet | undefined {
    if (this.#closed) return undefined;
    if (this.onTurn && this.#packetsInARow >= MAX_PACKETS_IN_A_ROW) return this.#endTurn();
    try {
      const packet = this.#incoming.read(keep);
      this.#packetsInARow = packet ? this.#packetsInARow + 1 : 0;
      if (packet) this.#counts.received++;
      if (packet && threadTrace.enabled) this.tracer?.(packet, "received");
      return packet;
    } catch (error) {
      this.#fail(error);
      return undefined;
    }
  }

  /** Returns false if the packet was not sent. If room was lacking, the other end signals when there is some. */
  send(packet: OutgoingPacket): boolean {
    if (this.#closed) return false;
    try {
      const sent = this.#outgoing.write(packet);
      if (sent) this.#counts.sent++;
      else this.#counts.ringFull++;
      if (sent && threadTrace.enabled) this.tracer?.(packet, "sent");
      return sent;
    } catch (error) {
      this.#fail(error);
      return false;
    }
  }

  /**
   * If each end has read all that the other has written, leaves the other end no room for more, and returns true. A packet that it was
   * writing at that moment still arrives, without a signal, and reading it makes room again.
   */
  refuse(): boolean {
    try {
      return this.#closed || (this.#outgoing.isEmpty && this.#incoming.refuse());
    } catch (error) {
      this.#fail(error);
      return true;
    }
  }

  close(): void {
    clearTimeout(this.#nextTurn);
    this.#closed = true;
  }

  inspect() {
    return { error: this.#error, ...this.#counts, incoming: this.#incoming, outgoing: this.#outgoing } satisfies InspectNode;
  }

  #endTurn(): undefined {
    this.#nextTurn ??= setTimeout(() => {
      this.#nextTurn = undefined;
      this.#packetsInARow = 0;
      this.onTurn?.();
    });
  }

  #fail(error: unknown): void {
    if (!(error instanceof GuestError)) throw error;
    log.warn(`a channel has stopped: ${error.message}`);
    this.#error = error.message;
    this.#closed = true;
  }
}
