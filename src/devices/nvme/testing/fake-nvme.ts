// A guest's NVMe driver. It spells out every offset, so that it also checks our declarations.

import type { Disk } from "../../../disk/disk.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import { words } from "../../../vmbus/testing/fake-guest.ts";
import { FakePci, FakePlatform } from "../../pci/testing/fake-pci.ts";
import type { NvmeController } from "../controller.ts";
import { Nvme } from "../device.ts";
import type { Namespace } from "../namespace.ts";

export const [REGISTERS, TABLE] = [0x1_0000_0000, 0xf900_0000];
export const [CC, CSTS] = [REGISTERS + 0x14, REGISTERS + 0x1c];
export const ENABLED = 0x46_0001;
/** The queues lie from here on, two pages for each pair. The pages from `DATA` on are free. */
const QUEUES = 0x4_0000;
export const DATA = 0x5_0000;

export interface Fields {
  id?: number;
  namespace?: number;
  prp1?: number;
  prp2?: number;
  /** The words from 10 on. */
  words?: number[];
}

export function commandBytes(opcode: number, { id = 0, namespace = 0, prp1 = DATA, prp2 = 0, words: rest = [] }: Fields) {
  const command = Buffer.concat([words(opcode | (id << 16), namespace), Buffer.alloc(32), words(...rest)], 64);
  command.writeBigUInt64LE(BigInt(prp1), 24);
  command.writeBigUInt64LE(BigInt(prp2), 32);
  return command;
}

export class QueuePair {
  readonly submissions: number;
  readonly completions: number;
  readonly #pci: FakePci;
  readonly #id: number;
  readonly #size: number;
  #tail = 0;
  #head = 0;
  #phase = 1;
  #lastId = 0;

  constructor(pci: FakePci, id: number, size: number) {
    [this.#pci, this.#id, this.#size] = [pci, id, size];
    this.submissions = QUEUES + id * 0x2000;
    this.completions = this.submissions + 0x1000;
    pci.platform.memory.fill(this.completions, 0, 0x1000);
  }

  /** Returns the command's ID. */
  submit(opcode: number, fields: Fields = {}) {
    this.push(commandBytes(opcode, { id: ++this.#lastId, ...fields }));
    return fields.id ?? this.#lastId;
  }

  push(command: Uint8Array) {
    this.#pci.platform.memory.write(this.submissions + this.#tail * 64, command);
    this.#tail = (this.#tail + 1) % this.#size;
    this.#pci.write(REGISTERS + 0x1000 + this.#id * 8, this.#tail);
  }

  /** The status leaves out the bit that advises against a retry. */
  take() {
    const entry = Buffer.from(this.#pci.platform.memory.readBytes(this.completions + this.#head * 16, 16));
    const status = entry.readUInt16LE(14);
    if ((status & 1) !== this.#phase) return undefined;
    this.#head = (this.#head + 1) % this.#size;
    if (this.#head === 0) this.#phase ^= 1;
    this.#pci.write(REGISTERS + 0x1004 + this.#id * 8, this.#head);
    return { id: entry.readUInt16LE(12), status: (status >> 1) & 0x7ff, result: entry.readUInt32LE(0) };
  }

  async next() {
    for (let turn = 0; turn < 2000; turn++) {
      const completion = this.take();
      if (completion) return completion;
      await new Promise((resolve) => setTimeout(resolve));
    }
    throw new Error("no completion has come");
  }

  run(opcode: number, fields?: Fields) {
    this.submit(opcode, fields);
    return this.next();
  }

  async status(opcode: number, fields?: Fields) {
    return (await this.run(opcode, fields)).status;
  }
}

export class FakeNvme {
  readonly platform: FakePlatform;
  readonly namespaces: Namespace[] = [];
  device!: Nvme;
  controller!: NvmeController;
  pci!: FakePci;
  admin!: QueuePair;
  io!: QueuePair;

  constructor(memory?: GuestMemory) {
    this.platform = new FakePlatform(memory);
  }

  /** The disks get the LUNs from 0 on. */
  async plug(disks: readonly Disk[]) {
    this.device = new Nvme(this.platform.buses, (error) => {
      throw error;
    });
    for (const [lun, disk] of disks.entries()) await this.add(lun, disk);
  }

  add(lun: number, disk: Disk) {
    return this.device.add(0, (controller) => {
      this.controller = controller;
      this.namespaces[lun] = controller.attach(lun, disk);
    });
  }

  async start(disks: readonly Disk[]) {
    await this.plug(disks);
    this.pci = new FakePci(this.platform).start();
    this.pci.enable(0, 1, TABLE);
    for (const index of [0, 1]) this.pci.route(TABLE + index * 16, 0x40 + index, index);
    await this.enable();
    return this;
  }

  async enable() {
    this.admin = new QueuePair(this.pci, 0, 32);
    [31 * 0x1_0001, this.admin.submissions, 0, this.admin.completions, 0].forEach((value, index) =>
      this.pci.write(REGISTERS + 0x24 + index * 4, value),
    );
    this.pci.write(CC, ENABLED);
    this.io = await this.createQueues(1, 32);
  }

  async createQueues(id: number, size: number) {
    const pair = new QueuePair(this.pci, id, size);
    const shape = id | ((size - 1) << 16);
    const statuses = [
      await this.admin.status(0x05, { prp1: pair.completions, words: [shape, 0x1_0003] }),
      await this.admin.status(0x01, { prp1: pair.submissions, words: [shape, (id << 16) | 1] }),
    ];
    if (statuses.some(Boolean)) throw new Error(`the queues ${id} were refused`);
    return pair;
  }

  /** Puts a new controller with the saved state in place of this one. `change` may damage that state. */
  async restore(disks: readonly Disk[], change = (state: Uint8Array) => state) {
    for (let busy = this.device.settle(); busy; busy = this.device.settle()) await busy;
    const [state, bus] = [this.device.save(), this.platform.replace()];
    await this.plug(disks);
    this.device.restore(change(state));
    this.platform.guest.server.restore(bus);
    this.device.proceed();
  }

  bytes(address: number, length: number) {
    return Buffer.from(this.platform.memory.readBytes(address, length));
  }
}
