// One hv_sock connection, as a VMBus device that lives from its offer until the host rescinds it. The guest accepts a connection by
// opening its channel, and has no way to refuse one. Only the host can end one: a guest that closes its socket just ends its direction.

import { GuestError } from "../../base/errors.ts";
import { logger } from "../../base/log.ts";
import { decodeState, encodeState } from "../../base/saved-state.ts";
import { concatBytes } from "../../base/wire.ts";
import type { Channel } from "../../vmbus/channel.ts";
import type { ChannelHandler, Offer, PacketDecoder, VmbusDevice } from "../../vmbus/device.ts";
import { PacketType } from "../../vmbus/protocol.ts";
import { type Address, decodeData, encodeData, MAX_PACKET_DATA, offerOf, packetDecoder, portsOf } from "./protocol.ts";
import { ConnectionStateSchema } from "./state_pb.ts";

const log = logger("vsock");

/** The ring is left alone while the peer has this much that it has not finished with, and that holds the guest's writer back. */
export const RECEIVE_WINDOW = 512 * 1024;
/** A delivery counts as at least this much, so that tiny packets cannot pile up by the million. */
const LEAST_DELIVERY = 1024;
const LARGEST_DELIVERY = 128 * 1024;
/** Gathers the packets of one delivery. All connections share it, because a delivery is gathered in one go. */
const gathered = new Uint8Array(LARGEST_DELIVERY);

/** How long the guest has to open a channel that it has asked for, or to notice that the host has closed one. */
export const PATIENCE_MS = 5000;
/** A guest that has closed its socket looks like one that has only ended its direction. It shows by taking no data for this long. */
const HALF_CLOSED_PATIENCE_MS = 30_000;

/** The host's end of an open connection. */
export interface Peer {
  /** Takes the guest's data, and may keep it. If it returns a promise, the data counts against the window until that settles. */
  receive(bytes: Uint8Array<ArrayBuffer>): Promise<unknown> | undefined;
  /** The guest has sent all its data. */
  ended(): void;
  closed(): void;
  /** Whether a copy of the machine has this peer too, so that the connection goes on there. */
  readonly isCopied?: boolean;
}

/** What a connection reports to the table that holds it. */
export interface ConnectionEvents {
  /** The guest has opened the channel. Without a peer, the connection is closed at once. */
  opened(): Peer | undefined;
  /** The connection is waiting for the guest, and needs `elapse` to be called. */
  waits(): void;
  /** The connection is over, and its channel must be rescinded. */
  gone(): void;
}

interface PendingWrite {
  /** What is left to send. A write that is empty from the start ends the host's direction. */
  bytes: Uint8Array;
  readonly done: (sent: boolean) => void;
}

export class Connection implements VmbusDevice {
  readonly address: Address;
  readonly offer: Offer;
  readonly decoder: PacketDecoder;
  /** For how much of its running time the guest has kept the connection waiting. */
  waitedMs = 0;
  /** A `closing` connection has lost its peer, and waits for a sign that the guest has finished accepting it. */
  #state: "offered" | "open" | "closing" | "closed" = "offered";
  readonly #events: ConnectionEvents;
  readonly #offerPatienceMs: number;
  #peer: Peer | undefined;
  /** Set at the first poll, because the rings must not be touched before that. */
  #channel: Channel | undefined;
  #writes: PendingWrite[] = [];
  #undelivered = 0;
  #hostEnded = false;
  #guestEnded = false;
  #bytesToGuest = 0;
  #bytesFromGuest = 0;

  constructor(address: Address, events: ConnectionEvents, offerPatienceMs: number) {
    this.address = address;
    this.offer = offerOf(address);
    this.decoder = packetDecoder(address);
    this.#events = events;
    this.#offerPatienceMs = offerPatienceMs;
  }

  /** How long the connection waits for the guest before it is dropped, or undefined if it is not waiting. */
  get patienceMs(): number | undefined {
    if (this.#state === "offered") return this.#offerPatienceMs;
    if (this.#state === "closing") return PATIENCE_MS;
    return this.#guestEnded && this.#writes.length > 0 ? HALF_CLOSED_PATIENCE_MS : undefined;
  }

  /** Counts the guest's running time. */
  elapse(ms: number): void {
    const { patienceMs } = this;
    if (patienceMs === undefined) return;
    this.waitedMs += ms;
    if (this.waitedMs >= patienceMs) this.drop();
  }

  open(channel: Channel, saved: Uint8Array = new Uint8Array()): ChannelHandler {
    if (this.#state !== "offered") throw new GuestError("a socket's channel can be opened only once");
    const { unsent } = decodeState(ConnectionStateSchema, saved);
    this.#state = "open";
    this.waitedMs = 0;
    void this.write(unsent);
    this.#peer = this.#events.opened();
    return {
      poll: () => {
        this.#channel = channel;
        if (this.#state === "open" && !this.#peer) this.drop();
        else this.#pump();
      },
      save: () =>
        encodeState(ConnectionStateSchema, { unsent: concatBytes(this.#peer?.isCopied ? this.#writes.map(({ bytes }) => bytes) : []) }),
      close: () => {
        // The guest may be leaving the bus. By waiting until the bus has dealt with that, the next kernel gets no stale rescind.
        if (this.#finish()) queueMicrotask(() => this.#events.gone());
      },
    };
  }

  /** Resolves to true once the guest's ring has all the bytes, which must not change until then, or to false if the connection closes. */
  write(bytes: Uint8Array): Promise<boolean> {
    return bytes.length === 0 ? Promise.resolve(true) : this.#queue(bytes);
  }

  /** Ends the host's direction, after the data that has been written. It resolves as `write` does. */
  end(): Promise<boolean> {
    return this.#queue(new Uint8Array());
  }

  /**
   * Ends both directions. The guest can still read what is in its ring, unless the rescind arrives while Linux is opening the channel. So
   * if the guest has sent nothing yet, it first gets only the end of the data.
   */
  close(): void {
    if (this.#state !== "open") return;
    this.#letGo();
    this.#state = "closing";
    this.waitedMs = 0;
    if (!this.#hostEnded) this.#writes.push({ bytes: new Uint8Array(), done() {} });
    this.#pump();
  }

  /** Ends the connection at once. */
  drop(): void {
    if (this.#finish()) this.#events.gone();
  }

  inspect() {
    return {
      state: this.#state,
      caller: this.address.fromHost ? "host" : "guest",
      ...portsOf(this.address),
      bytesToGuest: this.#bytesToGuest,
      bytesFromGuest: this.#bytesFromGuest,
      queuedToGuest: this.#writes.reduce((total, { bytes }) => total + bytes.length, 0),
      hostEnded: this.#hostEnded,
      guestEnded: this.#guestEnded,
    };
  }

  #queue(bytes: Uint8Array): Promise<boolean> {
    if (this.#state !== "open" || this.#hostEnded) return Promise.resolve(false);
    return new Promise((done) => {
      this.#writes.push({ bytes, done });
      this.#send();
      this.#review();
    });
  }

  #pump(): void {
    this.#send();
    try {
      this.#receive();
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      log.warn(error.message);
      this.drop();
    }
    this.#review();
  }

  #review(): void {
    const isOver = this.#state === "closing" ? this.#guestEnded || this.#bytesFromGuest > 0 : this.#guestEnded && this.#hostEnded;
    if (isOver || this.#channel?.failed) this.drop();
    else if (this.patienceMs !== undefined) this.#events.waits();
  }

  #send(): void {
    for (let write = this.#writes[0]; write; write = this.#writes[0]) {
      const data = write.bytes.subarray(0, MAX_PACKET_DATA);
      if (!this.#channel?.send({ type: PacketType.IN_BAND, payload: encodeData(data) })) return;
      this.waitedMs = 0;
      this.#hostEnded ||= data.length === 0;
      this.#bytesToGuest += data.length;
      write.bytes = write.bytes.subarray(data.length);
      if (write.bytes.length === 0) this.#writes.shift()!.done(true);
    }
  }

  #receive(): void {
    let isEmpty = false;
    while (!isEmpty && !this.#guestEnded && this.#undelivered < RECEIVE_WINDOW && this.#state !== "closed") {
      let length = 0;
      while (!this.#guestEnded && length + MAX_PACKET_DATA <= gathered.length) {
        const packet = this.#channel?.receive();
        isEmpty = !packet;
        if (!packet) break;
        const data = decodeData(packet.payload);
        gathered.set(data, length);
        length += data.length;
        this.#guestEnded = data.length === 0;
      }
      if (length > 0) this.#deliver(gathered.slice(0, length));
      if (this.#guestEnded) this.#peer?.ended();
    }
  }

  #deliver(bytes: Uint8Array<ArrayBuffer>): void {
    const cost = Math.max(bytes.length, LEAST_DELIVERY);
    this.#bytesFromGuest += bytes.length;
    const delivery = this.#peer?.receive(bytes);
    if (!delivery) return;
    this.#undelivered += cost;
    const settled = (): void => {
      this.#undelivered -= cost;
      this.#pump();
    };
    delivery.then(settled, settled);
  }

  #letGo(): void {
    const [peer, writes] = [this.#peer, this.#writes];
    this.#peer = undefined;
    this.#writes = [];
    peer?.closed();
    for (const { done } of writes) done(false);
  }

  /** Returns false if the connection was closed already. */
  #finish(): boolean {
    if (this.#state === "closed") return false;
    this.#state = "closed";
    this.#channel = undefined;
    this.#letGo();
    return true;
  }
}
