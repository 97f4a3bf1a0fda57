// A guest's driver for the NIC. It spells out every offset, so that it also checks our declarations.

import type { Frame } from "../../../net/frame.ts";
import { Clock } from "../../../net/stack/clock.ts";
import { GUEST_MAC } from "../../../net/testing/frames.ts";
import { FakeGuest, gpaDirect, type GuestChannel, offersIn, words } from "../../../vmbus/testing/fake-guest.ts";
import { Adapter } from "../netvsp/adapter.ts";

const PAGE = 4096;
export const nvsp = (...values: number[]) => Buffer.concat([words(...values)], 40);
export const rndis = (type: number, body: Buffer) => Buffer.concat([words(type, 8 + body.length), body]);
export const oidRequest = (type: number, oid: number, value = Buffer.alloc(0)) =>
  rndis(type, Buffer.concat([words(77, oid, value.length, 20, 0), value]));

/** `info` maps the types of records to their values. */
export function rndisPacket(frame: Uint8Array, info: Record<number, number> = {}) {
  const records = Buffer.concat(Object.entries(info).map(([type, value]) => words(16, Number(type), 12, value)));
  return rndis(1, Buffer.concat([words(36 + records.length, frame.length, 0, 0, 0, 36, records.length, 0, 0), records, frame]));
}

export function rssParameters(key: Buffer, table: number[]) {
  return Buffer.concat([
    words(0x28_0289, 0, 0x1701, 4 * table.length, 40, key.length, 40 + 4 * table.length, 0, 0, 0),
    words(...table),
    key,
  ]);
}

export class FakeNetvsc {
  readonly guest: FakeGuest;
  readonly sent: Frame[] = [];
  readonly channels: GuestChannel[] = [];
  readonly clock = new Clock();
  adapter: Adapter;
  receivePages: number[];
  receiveGpadl: number;
  #sendPages: number[];
  readonly #dataPages: number[];

  constructor(guest = new FakeGuest()) {
    this.guest = guest;
    this.#dataPages = guest.allocate(17);
    this.#plug();
    this.channels.push(guest.open(guest.connect()[0]));
  }

  /** Goes through the set-up as Linux does. */
  start({ version = 0x6_0001, mtu = 1500, slots = 80 } = {}) {
    const { id } = this.channels[0].offer;
    this.ask(1, version, version);
    this.channels[0].send(nvsp(125, mtu + 14, 0, 0x88), { flags: 0 });
    [this.receivePages, this.#sendPages] = [this.guest.allocate(slots), this.guest.allocate(3)];
    this.receiveGpadl = this.guest.createGpadl(id, this.receivePages).handle;
    this.ask(101, this.receiveGpadl, 0xcafe);
    this.ask(104, this.guest.createGpadl(id, this.#sendPages).handle, 0);
    this.control(rndis(2, words(1, 1, 0, 0x4000)));
    this.set(0x1_010e, words(0xd));
    return this;
  }

  /** Returns the words of the completion. */
  ask(...values: number[]) {
    this.channels[0].send(nvsp(...values));
    return [...new Uint32Array(new Uint8Array(this.channels[0].receive()!.payload).buffer)];
  }

  /** Sends RNDIS messages, of which the first `inSection` bytes go through the send buffer. */
  post(messages: Buffer, { inSection = 0, channel = this.channels[0] } = {}) {
    const write = (pages: number[], bytes: Buffer) =>
      pages.forEach((page, index) => this.guest.memory.write(page * PAGE, bytes.subarray(index * PAGE, (index + 1) * PAGE)));
    const rest = messages.subarray(inSection);
    write(this.#sendPages, messages.subarray(0, inSection));
    write(this.#dataPages, rest);
    const direct = rest.length > 0 && {
      type: 9,
      extension: gpaDirect(rest.length, 0, this.#dataPages.slice(0, Math.ceil(rest.length / PAGE))),
    };
    channel.send(nvsp(107, 0, inSection > 0 ? 0 : -1, inSection), { ...direct });
  }

  control(request: Buffer) {
    this.post(request);
    return this.take()[0]?.message;
  }

  /** Returns the status. */
  set(oid: number, value: Buffer) {
    return this.control(oidRequest(5, oid, value)).readUInt32LE(12);
  }

  query(oid: number) {
    const reply = this.control(oidRequest(4, oid));
    return reply.readUInt32LE(12) === 0 ? reply.subarray(8 + reply.readUInt32LE(20)).subarray(0, reply.readUInt32LE(16)) : undefined;
  }

  openSubchannels(count: number) {
    const reply = this.ask(133, 1, count);
    for (const offer of offersIn(this.guest.take())) this.channels.push(this.guest.open(offer));
    return reply;
  }

  /** Reads what has been announced, and gives the slots back unless it `keeps` them. */
  take({ channel = this.channels[0], keeps = false } = {}) {
    const packets = channel.receiveAll().filter(({ type }) => type === 7);
    const messages = packets.flatMap(({ extension }) =>
      Array.from({ length: extension.readUInt32LE(4) }, (_, index) => {
        const [length, offset] = [extension.readUInt32LE(8 + 8 * index), extension.readUInt32LE(12 + 8 * index)];
        const pages = this.receivePages.slice(offset / PAGE, Math.ceil((offset + length) / PAGE));
        const message = Buffer.concat(
          pages.map((page) => this.guest.memory.readBytes(page * PAGE, PAGE)),
          length,
        );
        if (message.readUInt32LE(0) !== 1) return { message };
        const [start, size] = [8 + message.readUInt32LE(28), message.readUInt32LE(32)];
        const records = Array.from({ length: size / 16 }, (_, each) => [4, 12].map((at) => message.readUInt32LE(start + 16 * each + at)));
        return { message, frame: message.subarray(8 + message.readUInt32LE(8)), info: Object.fromEntries(records) };
      }),
    );
    const giveBack = () => packets.forEach(({ id }) => channel.send(words(108, 1), { type: 11, id, flags: 0 }));
    if (!keeps) giveBack();
    return Object.defineProperty(messages, "giveBack", { value: giveBack });
  }

  /** Replaces the host's side with one that is restored from it. */
  restore(change = (state: Uint8Array) => state) {
    const state = this.guest.replaceServer();
    this.#plug();
    this.guest.server.restore(change(state));
    this.guest.server.proceed();
  }

  #plug() {
    const { memory, server: bus } = this.guest;
    const identity = { mac: Number.parseInt(GUEST_MAC, 16), instanceId: "7ab7150e-0000-4c0d-9d15-3f8a6b21c4e0", isUp: true };
    this.adapter = new Adapter({ ...identity, memory, bus, clock: this.clock, transmit: (frame) => this.sent.push(frame) });
    bus.offer(this.adapter);
  }
}
