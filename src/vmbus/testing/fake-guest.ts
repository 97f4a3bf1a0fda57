// A guest's VMBus driver, as Linux has it. It spells out every offset, so that it also checks our declarations.

import { GuestMemory } from "../../memory/guest-memory.ts";
import type { MessageHandler, Synic } from "../../hv/synic.ts";
import { VmbusServer } from "../server.ts";

const PAGE = 4096;

/** Little-endian 32-bit words. */
export function words(...values: number[]) {
  return Buffer.from(Uint32Array.from(values).buffer);
}

function pageList(pages: number[]) {
  return words(...pages.flatMap((page) => [page, 0]));
}

/** Lets promises and timers that are due run. */
export function tick() {
  return new Promise((resolve) => setTimeout(resolve));
}

export class FakeSynic implements Synic {
  vpCount = 2;
  readonly messagePorts = new Map<number, MessageHandler>();
  readonly eventPorts = new Map<number, () => void>();
  readonly messages: { vp: number; sint: number; payload: Buffer }[] = [];
  readonly events: { vp: number; sint: number; flag: number }[] = [];

  addMessagePort(connectionId: number, handler: MessageHandler) {
    this.messagePorts.set(connectionId, handler);
    return { close: () => void this.messagePorts.delete(connectionId) };
  }

  addEventPort(connectionId: number, handler: () => void) {
    if (this.eventPorts.has(connectionId)) throw new Error(`connection ${connectionId} is taken`);
    this.eventPorts.set(connectionId, handler);
    return { close: () => void this.eventPorts.delete(connectionId) };
  }

  postMessage(vp: number, sint: number, _type: number, payload: Uint8Array) {
    this.messages.push({ vp, sint, payload: Buffer.from(payload) });
  }

  signalEvent(vp: number, sint: number, flag: number) {
    this.events.push({ vp, sint, flag });
  }

  queuedMessages() {
    return this.messages.length;
  }
}

export const Word = { WRITE_INDEX: 0, READ_INDEX: 4, MASK: 8, PENDING_SEND_SIZE: 12, FEATURES: 64 };

export class GuestRing {
  readonly size: number;
  readonly #memory: GuestMemory;
  readonly #pages: number[];

  constructor(memory: GuestMemory, pages: number[]) {
    this.#memory = memory;
    this.#pages = pages;
    this.size = (pages.length - 1) * PAGE;
  }

  get(word: number) {
    return this.#memory.readU32(this.#pages[0] * PAGE + word);
  }

  set(word: number, value: number) {
    this.#memory.writeU32(this.#pages[0] * PAGE + word, value);
  }

  get used() {
    return (this.get(Word.WRITE_INDEX) - this.get(Word.READ_INDEX) + this.size) % this.size;
  }

  /** Appends bytes, a multiple of 8, and publishes them. */
  push(bytes: Buffer) {
    const start = this.get(Word.WRITE_INDEX);
    for (let at = 0; at < bytes.length; at += 8) this.#memory.write(this.#address(start + at), bytes.subarray(at, at + 8));
    this.set(Word.WRITE_INDEX, (start + bytes.length) % this.size);
  }

  peek(length: number) {
    const start = this.get(Word.READ_INDEX);
    const parts = Array.from({ length: length / 8 }, (_, index) => this.#memory.readBytes(this.#address(start + index * 8), 8));
    return Buffer.concat(parts);
  }

  #address(index: number) {
    const at = index % this.size;
    return this.#pages[1 + Math.floor(at / PAGE)] * PAGE + (at % PAGE);
  }
}

export interface GuestOffer {
  id: number;
  connectionId: number;
  subchannel: number;
  bytes: Buffer;
}

const padded = (bytes: Uint8Array) => Buffer.concat([bytes], Math.ceil(bytes.length / 8) * 8);

export class GuestChannel {
  readonly offer: GuestOffer;
  readonly gpadl: number;
  readonly outgoing: GuestRing;
  readonly incoming: GuestRing;
  readonly #guest: FakeGuest;

  constructor(guest: FakeGuest, offer: GuestOffer, gpadl: number, pages: number[]) {
    this.#guest = guest;
    this.offer = offer;
    this.gpadl = gpadl;
    this.outgoing = new GuestRing(guest.memory, pages.slice(0, pages.length / 2));
    this.incoming = new GuestRing(guest.memory, pages.slice(pages.length / 2));
  }

  signal() {
    this.#guest.synic.eventPorts.get(this.offer.connectionId)?.();
  }

  /** Returns false if the ring is full. */
  send(payload: Uint8Array, { type = 6, id = 1, extension = new Uint8Array(0) as Uint8Array, signal = true, flags = 1 } = {}) {
    const head = Buffer.concat([Buffer.alloc(16), padded(extension)]);
    const packet = Buffer.concat([head, padded(payload), words(0, this.outgoing.get(Word.WRITE_INDEX))]);
    [type, head.length / 8, packet.length / 8 - 1, flags].forEach((value, index) => packet.writeUInt16LE(value, index * 2));
    packet.writeBigUInt64LE(BigInt(id), 8);
    const { used } = this.outgoing;
    if (used + packet.length >= this.outgoing.size) return false;
    this.outgoing.push(packet);
    if (signal && used === 0 && this.outgoing.get(Word.MASK) === 0) this.signal();
    return true;
  }

  receive() {
    const ring = this.incoming;
    if (ring.used === 0) return undefined;
    const length = ring.peek(8).readUInt16LE(4) * 8;
    if (length + 8 > ring.used) throw new Error("something has overwritten the ring");
    const packet = ring.peek(length);
    const freeBefore = ring.size - ring.used;
    ring.set(Word.READ_INDEX, (ring.get(Word.READ_INDEX) + length + 8) % ring.size);
    const wanted = ring.get(Word.PENDING_SEND_SIZE);
    if (ring.get(Word.FEATURES) & 1 && wanted && freeBefore <= wanted && freeBefore + length + 8 > wanted) this.signal();
    const payload = packet.subarray(packet.readUInt16LE(2) * 8);
    const extension = packet.subarray(16, packet.readUInt16LE(2) * 8);
    return { type: packet.readUInt16LE(0), id: Number(packet.readBigUInt64LE(8)), payload, ...(extension.length > 0 && { extension }) };
  }

  receiveAll() {
    const packets = [];
    for (let packet = this.receive(); packet; packet = this.receive()) packets.push(packet);
    return packets;
  }
}

export class FakeGuest {
  readonly memory: GuestMemory;
  synic = new FakeSynic();
  server: VmbusServer;
  #nextPage = 16;
  #nextGpadl = 0xe1e10;

  constructor(memory = GuestMemory.allocate(32 * 1024 * 1024)) {
    this.memory = memory;
    this.server = new VmbusServer({ memory, synic: this.synic });
  }

  /** Zeroed pages, no two of them neighbours. */
  allocate(count: number) {
    return Array.from({ length: count }, () => (this.#nextPage += 2));
  }

  /** Replaces the server, as a restore does, and returns the old one's state. */
  replaceServer() {
    const saved = this.server.save();
    this.synic = new FakeSynic();
    this.server = new VmbusServer({ memory: this.memory, synic: this.synic });
    return saved;
  }

  /** Returns the messages that have come since the last call. */
  post(type: number, body: Uint8Array = new Uint8Array(0), connectionId = 1) {
    this.synic.messagePorts.get(connectionId)!(new Uint8Array(Buffer.concat([words(type, 0), body])), 1);
    return this.take();
  }

  take() {
    return this.synic.messages.splice(0).map(({ payload }) => payload);
  }

  /** Returns whether the version is supported. */
  contact(version = 0x5_0003) {
    const [response] = this.post(14, words(version, 0, 2, 0, 0, 0, 0, 0), version >= 0x5_0000 ? 4 : 1);
    return response.readUInt32LE(0) === 15 && response[8] === 1;
  }

  connect() {
    this.contact();
    return offersIn(this.post(3));
  }

  createGpadl(channelId: number, pages: number[], handle = this.#nextGpadl++) {
    const header = words(channelId, handle, 0x1_0000 | (8 + pages.length * 8), pages.length * PAGE, 0);
    const replies = this.post(8, Buffer.concat([header, pageList(pages.slice(0, 26))]));
    for (let first = 26; first < pages.length; first += 28) {
      replies.push(...this.post(9, Buffer.concat([words(0, handle), pageList(pages.slice(first, first + 28))])));
    }
    return { handle, replies, status: replies[0]?.readUInt32LE(16) };
  }

  /** Returns the status. */
  requestOpen(channelId: number, gpadl: number, splitPage: number, vp = 0) {
    const [result] = this.post(5, Buffer.concat([words(channelId, 77, gpadl, vp, splitPage), Buffer.alloc(120)]));
    return result.readUInt32LE(16);
  }

  open(offer: GuestOffer, pagesPerRing = 3) {
    const pages = this.allocate(2 * pagesPerRing);
    const { handle } = this.createGpadl(offer.id, pages);
    const status = this.requestOpen(offer.id, handle, pagesPerRing);
    if (status !== 0) throw new Error(`channel ${offer.id} did not open`);
    return new GuestChannel(this, offer, handle, pages);
  }
}

export function offersIn(messages: Buffer[]): GuestOffer[] {
  return messages
    .filter((bytes) => bytes.readUInt32LE(0) === 1)
    .map((bytes) => ({
      id: bytes.readUInt32LE(184),
      connectionId: bytes.readUInt32LE(192),
      subchannel: bytes.readUInt16LE(180),
      bytes,
    }));
}

/** The extension of a GPA-direct packet. */
export function gpaDirect(length: number, offset: number, pages: number[]) {
  return Buffer.concat([words(0, 1, length, offset), pageList(pages)]);
}
