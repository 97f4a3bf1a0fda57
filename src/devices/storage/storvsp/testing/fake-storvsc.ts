// A guest's storage driver, as Linux has it.

import type { VmbusDevice } from "../../../../vmbus/device.ts";
import { FakeGuest, gpaDirect, type GuestChannel, tick, words } from "../../../../vmbus/testing/fake-guest.ts";
import { StorageController } from "../controller.ts";

const PAGE = 4096;
/** Buffers start within a page, as those of direct I/O may. */
const BUFFER_OFFSET = 512;

export interface Request {
  lun?: number;
  target?: number;
  /** How many bytes there is room for. */
  read?: number;
  write?: Uint8Array;
  channel?: GuestChannel;
}

export interface Result {
  srbStatus: number;
  scsiStatus: number;
  /** Key, code and qualifier, as "05/21/00". */
  sense?: string;
  information?: number;
  transferred: number;
  data: Buffer;
}

/** A command block from hex digits. */
export const cdb = (text: string) => Buffer.from(text.replaceAll(" ", ""), "hex");
export const digits = (value: number, bytes: number) => value.toString(16).padStart(bytes * 2, "0");
export const read16 = (sector: number, count: number) => `88 00 ${digits(sector, 8)} ${digits(count, 4)} 0000`;
export const write16 = (sector: number, count: number) => `8a 00 ${digits(sector, 8)} ${digits(count, 4)} 0000`;
export const TEST_UNIT_READY = "00 00 00 00 00 00";
export const INQUIRY = "12 00 00 0024 00";

export class FakeStorvsc {
  readonly guest: FakeGuest;
  controller: StorageController;
  readonly channel: GuestChannel;
  readonly channels: GuestChannel[];
  /** Replies by transaction ID, in the order in which they came. */
  readonly replies = new Map<number, Buffer>();
  rescans = 0;
  #nextId = 1;

  /** `device` is offered in place of `controller`. */
  constructor({ initialize = true, pagesPerRing = 9, guest = new FakeGuest(), device = undefined as VmbusDevice | undefined } = {}) {
    this.guest = guest;
    this.controller = new StorageController({ memory: guest.memory });
    this.guest.server.offer(device ?? this.controller);
    this.channel = this.guest.open(this.guest.connect()[0], pagesPerRing);
    this.channels = [this.channel];
    if (initialize) for (const [operation, body] of [[7], [9, words(0x0602)], [10], [8]] as const) this.control(operation, body);
  }

  /** Saves the bus, and restores it with a new controller, to which `attach` gives its disks. */
  restore(attach: (controller: StorageController) => void) {
    const saved = this.guest.replaceServer();
    this.controller = new StorageController({ memory: this.guest.memory });
    attach(this.controller);
    this.guest.server.offer(this.controller);
    this.guest.server.restore(saved);
    this.guest.server.proceed();
  }

  /** Returns the transaction ID. */
  send(operation: number, body: Uint8Array = new Uint8Array(0), extension?: Uint8Array, channel = this.channel) {
    const id = this.#nextId++;
    const payload = Buffer.concat([words(operation, 1, 0), body], 64);
    if (!channel.send(payload, { id, type: extension ? 9 : 6, extension })) throw new Error("the ring is full");
    return id;
  }

  /** For an operation that is answered at once. */
  control(operation: number, body?: Uint8Array, channel = this.channel) {
    const id = this.send(operation, body, undefined, channel);
    const reply = this.collect().get(id)!;
    return { status: reply.readUInt32LE(8), reply };
  }

  collect() {
    for (const { type, id, payload } of this.channels.flatMap((channel) => channel.receiveAll())) {
      if (payload.length !== 64) throw new Error(`a packet has ${payload.length} bytes`);
      if (type === 11 && payload.readUInt32LE(0) === 1) this.replies.set(id, payload);
      else if (type === 6 && id === 0 && payload.readUInt32LE(0) === 11) this.rescans++;
      else throw new Error("a packet is neither a completion nor a request to rescan");
    }
    return this.replies;
  }

  async reply(id: number) {
    while (!this.collect().has(id)) await tick();
    return this.replies.get(id)!;
  }

  srb(command: string, { lun = 0, target = 0, read, write }: Request = {}) {
    const srb = Buffer.alloc(52);
    srb.set([0, target, lun, cdb(command).length, 20, write ? 0 : read ? 1 : 2], 5);
    srb.writeUInt32LE(read ?? write?.length ?? 0, 12);
    srb.set(cdb(command), 16);
    return srb;
  }

  start(command: string, request: Request = {}) {
    const { memory } = this.guest;
    const length = request.read ?? request.write?.length ?? 0;
    const pages = this.guest.allocate(length && Math.ceil((BUFFER_OFFSET + length) / PAGE));
    const content = Buffer.concat([Buffer.alloc(BUFFER_OFFSET), request.write ?? Buffer.alloc(length, 0xcc)]);
    pages.forEach((page, index) => memory.write(page * PAGE, content.subarray(index * PAGE, (index + 1) * PAGE)));
    const extension = length ? gpaDirect(length, BUFFER_OFFSET, pages) : undefined;
    const id = this.send(3, this.srb(command, request), extension, request.channel);
    const result = async (): Promise<Result> => {
      const reply = await this.reply(id);
      const transferred = reply.readUInt32LE(24);
      const data = Buffer.concat(pages.map((page) => memory.readBytes(page * PAGE, PAGE)));
      const failed = reply[14] === 0x84 && reply[15] === 2;
      return {
        srbStatus: reply[14],
        scsiStatus: reply[15],
        sense: failed ? [30, 40, 41].map((at) => digits(reply[at], 1)).join("/") : undefined,
        information: failed && reply[28] & 0x80 ? reply.readUInt32BE(31) : undefined,
        transferred,
        data: data.subarray(BUFFER_OFFSET, BUFFER_OFFSET + transferred),
      };
    };
    return { id, pages, result };
  }

  execute(command: string, request?: Request) {
    return this.start(command, request).result();
  }

  /** The data of a command that must succeed. */
  async data(command: string, request?: Request) {
    const { srbStatus, sense, data } = await this.execute(command, request?.write ? request : { read: 4096, ...request });
    if (srbStatus !== 1) throw new Error(`${command} failed with status ${srbStatus} and sense ${sense}`);
    return data;
  }

  async sense(command: string, request?: Request) {
    return (await this.execute(command, request)).sense;
  }
}
