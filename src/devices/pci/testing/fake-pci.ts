// A guest's virtual PCI driver, as Linux has it. It spells out every offset, so that it also checks our declarations.

import { HV_END } from "../../../abi/hv-shared.ts";
import { HvMemory } from "../../../hv/hv-memory.ts";
import { IoBus } from "../../../hv/io-bus.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import { FakeGuest, type GuestChannel, type GuestOffer, words } from "../../../vmbus/testing/fake-guest.ts";
import { PciBuses } from "../buses.ts";

export const WINDOW = 0xf800_0000;
export const MESSAGE_BASE = 0x4249_0000;

/** The host's side: the buses, and the addresses and interrupts through which they meet the guest. */
export class FakePlatform {
  readonly guest: FakeGuest;
  readonly vpCount = 2;
  readonly interrupts: { vp: number; vector: number }[] = [];
  readonly warnings: string[] = [];
  io!: IoBus;
  buses!: PciBuses;

  constructor(memory?: GuestMemory) {
    this.guest = new FakeGuest(memory);
    this.#build();
  }

  get memory() {
    return this.guest.memory;
  }

  addMmio(gpa, length, device) {
    return this.io.addMmio(gpa, length, device);
  }

  injectInterrupt(vp: number, vector: number) {
    this.interrupts.push({ vp, vector });
  }

  /** Replaces all but the guest's memory, as a restore does, and returns the old VMBus's state. */
  replace() {
    const saved = this.guest.replaceServer();
    this.#build();
    return saved;
  }

  #build() {
    this.io = new IoBus(new HvMemory(new SharedArrayBuffer(HV_END)));
    this.buses = new PciBuses(this, this.guest.server, (message) => this.warnings.push(message));
    this.buses.setRunning(true);
  }
}

export class FakePci {
  readonly platform: FakePlatform;
  readonly channel: GuestChannel;

  constructor(platform: FakePlatform, offer: GuestOffer = platform.guest.connect()[0]) {
    this.platform = platform;
    this.channel = platform.guest.open(offer);
  }

  /** Returns the payload of the reply. */
  request(type: number, body: Uint8Array, flags = 1) {
    this.channel.send(Buffer.concat([words(MESSAGE_BASE + type), body]), { flags });
    return this.channel.receive()?.payload;
  }

  /** Agrees on a version, and powers the bus on. */
  start(version = 0x1_0004) {
    for (const [type, body] of [
      [0x13, words(version)],
      [0x07, words(0, WINDOW, 0)],
      [0x16, words(0)],
    ] as const) {
      if (this.request(type, body).readUInt32LE(0) !== 0) throw new Error(`the PCI request ${type} failed`);
    }
    return this;
  }

  async read(address: number, size = 4) {
    return Number(BigInt.asUintN(size * 8, await this.platform.io.readMmio(address, size)));
  }

  write(address: number, value: number, size = 4) {
    return this.platform.io.writeMmio(address, BigInt(value), size);
  }

  readConfig(offset: number, size = 4) {
    return this.read(WINDOW + 0x1000 + offset, size);
  }

  writeConfig(offset: number, value: number, size = 4) {
    return this.write(WINDOW + 0x1000 + offset, value, size);
  }

  /** Fills the BAR registers, and enables memory, bus mastering and MSI-X. */
  enable(...registers: number[]) {
    registers.forEach((value, index) => this.writeConfig(0x10 + index * 4, value));
    this.writeConfig(0x04, 0x6, 2);
    this.writeConfig(0x82, 0x8000, 2);
  }

  /** Creates an interrupt, and puts it into the MSI-X table's entry at `entry`, unmasked. */
  route(entry: number, vector: number, vp: number) {
    const reply = this.request(0x1b, words(0, vector, 0x1_0000, 1 | (vp << 16)));
    const message = { address: reply.readUInt32LE(16), data: reply.readUInt32LE(12) };
    [message.address, 0, message.data, 0].forEach((value, index) => this.write(entry + index * 4, value));
    return message;
  }
}
