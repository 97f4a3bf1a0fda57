import { MiB } from "../../base/size.ts";
import type { Endpoint } from "../endpoint.ts";
import { type Channel, Credit, LARGEST_PACKET, Reason, Type, WINDOW, type WispLink } from "./link.ts";

/** The sender of a stream without credits is stopped, with all of its link, when the reader is this far behind. */
const MAX_UNMETERED_BYTES = 1 * MiB;
/** Where one direction cannot end alone, the stream is closed once the other has been silent for this long. */
const HALF_CLOSED_MS = 60_000;

interface Flow {
  /** How many packets may be sent before a credit comes. It is infinite if the other end gives none. */
  readonly credit: number;
  /** Whether this end gives credits. */
  readonly meters: boolean;
  /** On a link that is not extended, a server closes the stream at the end of its data. A client goes on reading. */
  readonly isServer: boolean;
}

/** A TCP stream of a link. */
export class WispStream implements Endpoint, Channel {
  /** Whoever makes the stream sets this, once the far end has connected. Packets wait until `resume` is called. */
  peer: Endpoint | undefined;
  readonly #link: WispLink;
  readonly #id: number;
  readonly #meters: boolean;
  readonly #isServer: boolean;
  #credit: number;
  /** An empty packet stands for the end of the data. */
  readonly #unsent: Uint8Array[] = [];
  readonly #early: Uint8Array[] = [];
  #isPeerWaiting = false;
  #isPeerFull = false;
  #sinceCredit = 0;
  #sinceFull = 0;
  #onRoom: (() => void) | undefined;
  #hasSentEnd = false;
  #hasReceivedEnd = false;
  #halfClosed: ReturnType<typeof setTimeout> | undefined;

  constructor(link: WispLink, id: number, { credit, meters, isServer }: Flow) {
    this.#link = link;
    this.#id = id;
    this.#credit = credit;
    this.#meters = meters;
    this.#isServer = isServer;
    link.channels.set(id, this);
  }

  get isOpen(): boolean {
    return this.#link.channels.get(this.#id) === this;
  }

  write(bytes: Uint8Array): boolean {
    if (!this.isOpen) return true;
    for (let at = 0; at < bytes.length; at += LARGEST_PACKET) this.#unsent.push(bytes.subarray(at, at + LARGEST_PACKET));
    this.drained();
    return !(this.#isPeerWaiting ||= this.#unsent.length > 0);
  }

  end(): void {
    this.#unsent.push(new Uint8Array(0));
    this.drained();
  }

  resume(): void {
    this.#isPeerFull = false;
    this.#sinceFull = 0;
    for (const payload of this.#early.splice(0)) this.#deliver(payload);
    this.#onRoom?.();
    this.#giveCredit();
  }

  abort(): void {
    this.#close(Reason.NETWORK_ERROR);
  }

  receive(type: number, payload: Uint8Array): Promise<void> | void {
    if (type === Type.CONTINUE) {
      if (this.#credit !== Infinity) this.#credit = Credit.read(payload).packets;
      return this.drained();
    }
    if (type === Type.CLOSE) {
      this.#close();
      if (payload[0] !== Reason.VOLUNTARY) return this.peer?.abort(new Error("the far end has broken the connection off"));
      // Nothing reads any more, so the peer's further data is dropped.
      return (this.peer?.end(), this.peer?.resume());
    }
    if (type !== Type.DATA || this.#hasReceivedEnd) return;
    if (this.#meters && ++this.#sinceCredit > 2 * WINDOW) return this.fail(new Error("the other end sends more than it may"));
    if (this.#hasSentEnd && !this.#link.isExtended) this.#awaitSilence();
    if (this.peer) this.#deliver(payload);
    else this.#early.push(payload);
    this.#giveCredit();
    if (!this.#isPeerFull || this.#meters || (this.#sinceFull += payload.length) < MAX_UNMETERED_BYTES) return;
    return new Promise((resolve) => (this.#onRoom = resolve));
  }

  drained(): void {
    while (this.#unsent.length > 0 && this.isOpen && !this.#link.isCongested) {
      const isEnd = this.#unsent[0]!.length === 0;
      if (isEnd && !this.#link.isExtended) this.#unsent.shift();
      else if (this.#credit-- > 0) this.#link.send(Type.DATA, this.#id, this.#unsent.shift()!);
      else return void (this.#credit = 0);
      if (isEnd) this.#sentEnd();
    }
    if (!this.#isPeerWaiting || this.#unsent.length > 0) return;
    this.#isPeerWaiting = false;
    this.peer?.resume();
  }

  fail(reason: Error): void {
    this.#close(Reason.NETWORK_ERROR);
    this.peer?.abort(reason);
  }

  #deliver(payload: Uint8Array): void {
    if (payload.length > 0) return void (this.#isPeerFull = !this.peer!.write(payload) || this.#isPeerFull);
    if (!this.#link.isExtended) return;
    this.#hasReceivedEnd = true;
    if (this.#hasSentEnd) this.#close();
    this.peer!.end();
  }

  #giveCredit(): void {
    if (this.#sinceCredit < WINDOW || this.#isPeerFull || !this.peer || !this.isOpen) return;
    this.#sinceCredit = 0;
    this.#link.send(Type.CONTINUE, this.#id, Credit.encode({ packets: WINDOW }));
  }

  #sentEnd(): void {
    this.#hasSentEnd = true;
    if (this.#link.isExtended) return void (this.#hasReceivedEnd && this.#close());
    if (!this.#isServer) return this.#awaitSilence();
    this.#close(Reason.VOLUNTARY);
    this.peer?.end();
  }

  #awaitSilence(): void {
    clearTimeout(this.#halfClosed);
    const close = (): void => (this.#isPeerFull ? this.#awaitSilence() : this.fail(new Error("the far end has fallen silent")));
    this.#halfClosed = setTimeout(close, HALF_CLOSED_MS);
  }

  /** Without a reason, the other end is not told, because it has closed the stream too. */
  #close(reason?: number): void {
    clearTimeout(this.#halfClosed);
    this.#onRoom?.();
    if (!this.isOpen) return;
    if (reason === undefined) this.#link.channels.delete(this.#id);
    else this.#link.closeStream(this.#id, reason);
  }
}
