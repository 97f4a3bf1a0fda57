import type { InspectNode } from "../../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../../base/saved-state.ts";
import type { Channel } from "../../../vmbus/channel.ts";
import { PacketType } from "../../../vmbus/protocol.ts";
import type { OutgoingPacket, Packet } from "../../../vmbus/ring.ts";
import { PACKET_SIZE } from "./protocol.ts";
import { QueueStateSchema } from "./state_pb.ts";

/** At most this many requests are in flight on one channel. Further requests wait in the guest's ring. */
export const MAX_IN_FLIGHT = 256;
/** The queue yields after moving this many bytes in one turn of the event loop, so that a busy guest cannot hold the thread. */
const TURN_BUDGET = 64 * 1024 * 1024;
/** Each packet is charged this many bytes against the budget, besides its data. */
const PACKET_COST = 16 * 1024;

/** What became of a request. */
export interface Outcome {
  /** How many bytes it may move. */
  readonly length?: number;
  readonly lun?: number;
  /** Absent if the reply is already complete. Otherwise it resolves when the reply is, and the guest's pages are no longer in use. */
  readonly pending?: Promise<void>;
}

/** `reply` starts as a copy of the request's payload. The packet is valid only until this returns. */
export type RequestHandler = (packet: Packet, reply: Uint8Array) => Outcome | undefined;

interface Request {
  readonly lun: number | undefined;
  /** Resolves when the reply is queued. */
  readonly done: Promise<void>;
}

/** Moves one channel's requests and replies, and bounds how many there are. */
export class RequestQueue {
  readonly #channel: Channel;
  readonly #handle: RequestHandler;
  readonly #inFlight = new Set<Request>();
  /** Packets that wait for room in the ring. No request is read meanwhile, which bounds them. */
  readonly #outbox: OutgoingPacket[] = [];
  #budget = TURN_BUDGET;
  #nextTurn: ReturnType<typeof setTimeout> | undefined;
  #polling = false;
  #closed = false;

  /** A packet for which `handle` returns nothing gets no reply. */
  constructor(channel: Channel, handle: RequestHandler, saved?: Uint8Array) {
    this.#channel = channel;
    this.#handle = handle;
    for (const { completion, transactionId, payload } of saved ? decodeState(QueueStateSchema, saved).outbox : []) {
      checkState(payload.length === PACKET_SIZE, "a storage packet");
      this.#outbox.push({ type: completion ? PacketType.COMPLETION : PacketType.IN_BAND, transactionId, payload });
    }
  }

  get busy(): boolean {
    return this.#inFlight.size > 0;
  }

  poll(): void {
    if (this.#polling) return;
    this.#polling = true;
    try {
      this.#serve();
    } finally {
      this.#polling = false;
    }
  }

  /** Sends a message that is not a reply, unless it is waiting already. */
  notify(payload: Uint8Array): void {
    if (this.#closed || this.#outbox.some((packet) => packet.payload === payload)) return;
    this.#outbox.push({ type: PacketType.IN_BAND, payload });
    this.poll();
  }

  close(): void | Promise<void> {
    this.#closed = true;
    this.#outbox.length = 0;
    clearTimeout(this.#nextTurn);
    if (this.busy) return this.drained();
  }

  /** Resolves when the requests now in flight, on one LUN or on all, have ended. */
  async drained(lun?: number): Promise<void> {
    const requests = [...this.#inFlight].filter((request) => lun === undefined || request.lun === lun);
    await Promise.all(requests.map((request) => request.done));
  }

  save(): Uint8Array {
    const outbox = this.#outbox.map(({ type, transactionId, payload }) => ({
      completion: type === PacketType.COMPLETION,
      transactionId,
      payload,
    }));
    return encodeState(QueueStateSchema, { outbox });
  }

  inspect(): InspectNode {
    return { inFlight: this.#inFlight.size, waitingForRoom: this.#outbox.length };
  }

  #serve(): void {
    while (!this.#closed && this.#sendQueued() && this.#inFlight.size < MAX_IN_FLIGHT) {
      if (this.#budget <= 0) return this.#yield();
      const packet = this.#channel.receive();
      if (!packet) {
        // Requests in flight may complete in microtasks, and so call again within this turn.
        if (this.#inFlight.size === 0) this.#budget = TURN_BUDGET;
        return;
      }
      this.#start(packet);
    }
  }

  #start(packet: Packet): void {
    const payload = new Uint8Array(PACKET_SIZE);
    payload.set(packet.payload.subarray(0, PACKET_SIZE));
    const reply = { type: PacketType.COMPLETION, transactionId: packet.transactionId, payload };
    const outcome = this.#handle(packet, payload);
    this.#budget -= PACKET_COST + (outcome?.length ?? 0);
    if (!outcome) return;
    if (!outcome.pending) return void this.#outbox.push(reply);
    const request: Request = {
      lun: outcome.lun,
      done: outcome.pending.then(() => {
        this.#inFlight.delete(request);
        if (!this.#closed) this.#outbox.push(reply);
        this.poll();
      }),
    };
    this.#inFlight.add(request);
  }

  #yield(): void {
    this.#nextTurn ??= setTimeout(() => {
      this.#nextTurn = undefined;
      this.#budget = TURN_BUDGET;
      this.poll();
    });
  }

  /** Returns whether everything has been sent. */
  #sendQueued(): boolean {
    for (let packet = this.#outbox[0]; packet; packet = this.#outbox[0]) {
      if (!this.#channel.send(packet)) return false;
      this.#outbox.shift();
    }
    return true;
  }
}
