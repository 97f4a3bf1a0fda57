// A puppet that makes and runs children by hypercalls, much as Linux does.
import { MiB, PAGE_SIZE } from "../../../base/size.ts";
import { nameIn } from "../../../base/trace.ts";
import { concatBytes } from "../../../base/wire.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import { HvStatus, PARTITION_SELF } from "../../hypercalls/protocol.ts";
import { CODE, code, DATA, enterLongMode, quads } from "../../testing/long-mode.ts";
import type { Puppet } from "../../testing/puppet.ts";
import { NestedArea } from "../area.ts";
import * as wire from "../protocol.ts";

export const PARENT = { ram: 6 * MiB, nested: true };
export const [INPUT, OUTPUT, MESSAGE_PAGE, RING_PAGE] = [DATA, DATA + 0x1000, DATA + 0x2000, DATA + 0x3000];
/** The first page of the 2 MiB that a child starts with, and of another 2 MiB that a test may use. */
export const [CHILD_RAM, SPARE_RAM] = [0x200, 0x400];
export const [RX, RWX] = [wire.MAP.read | wire.MAP.execute, wire.MAP.read | wire.MAP.write | wire.MAP.execute];
export const SINT_VECTOR = 0xf3;

// oxfmt-ignore
export const REGISTER = {
  suspend: 0, activity: 4, pendingInterruption: 0x1_0002, rax: 0x2_0000, rcx: 0x2_0001, rdx: 0x2_0002, rbx: 0x2_0003, rsp: 0x2_0004, rsi: 0x2_0006, r8: 0x2_0008, r14: 0x2_000e, r15: 0x2_000f,
  rip: 0x2_0010, rflags: 0x2_0011, cr0: 0x4_0000, cr3: 0x4_0002, cr4: 0x4_0003, es: 0x6_0000, cs: 0x6_0001, ss: 0x6_0002, ds: 0x6_0003,
  idtr: 0x7_0000, gdtr: 0x7_0001, efer: 0x8_0001,
};

type Name = keyof typeof wire.ParentCallCode;
type Values = Partial<Record<keyof typeof REGISTER, bigint | number>>;

export class PuppetParent {
  #nextPage = 0;

  constructor(readonly puppet: Puppet) {}

  get memory(): GuestMemory {
    return this.puppet.partition.memory;
  }

  /** Call it after each reset. It forgets all children, and turns on hypercalls, SINT 0 and the event rings. */
  async start(): Promise<void> {
    NestedArea.of(this.memory.shared)!.reset();
    this.#nextPage = 0x40;
    const msrs = { 0x00: 1, 0x80: 1, 0x83: MESSAGE_PAGE + 1, 0x85: RING_PAGE + 1, 0x90: SINT_VECTOR };
    for (const [index, value] of Object.entries(msrs)) await this.puppet.wrmsr(0x4000_0000 + Number(index), value);
  }

  allocate(count: number): number[] {
    return Array.from({ length: count }, () => this.#nextPage++);
  }

  async attempt(name: Name, input: Uint8Array, reps = 0, variableWords = 0) {
    this.memory.write(INPUT, input);
    const control = BigInt(wire.ParentCallCode[name] | (variableWords << 17)) | (BigInt(reps) << 32n);
    const result = await this.puppet.hypercall(control, INPUT, OUTPUT);
    const output = Buffer.from(this.memory.readBytes(OUTPUT, PAGE_SIZE));
    return { status: nameIn(HvStatus, Number(result & 0xffffn)), done: Number(result >> 32n), output };
  }

  async status(name: Name, input: Uint8Array, reps = 0): Promise<string | undefined> {
    return (await this.attempt(name, input, reps)).status;
  }

  /** Gives the output of a call that must succeed. */
  async call(name: Name, input: Uint8Array, reps = 0, variableWords = 0): Promise<Buffer> {
    const { status, output } = await this.attempt(name, input, reps, variableWords);
    if (status !== "success") throw new Error(`${name} returned ${status}`);
    return output;
  }

  async deposit(partition: bigint, count: number): Promise<number[]> {
    const pages = this.allocate(count);
    await this.call("depositMemory", quads(partition, ...pages), count);
    return pages;
  }

  async createPartition(flags = 0): Promise<bigint> {
    await this.deposit(PARTITION_SELF, 1);
    return (await this.call("createPartition", wire.CreatePartitionInput.encode({ flags: BigInt(flags) }))).readBigUInt64LE();
  }

  /** A child with every synthetic feature, 2 MiB of RAM, and one processor in long mode. */
  async createChild(flags = wire.CREATION.apic | wire.CREATION.x2apic, ram = CHILD_RAM): Promise<PuppetChild> {
    const id = await this.createPartition(flags);
    await this.deposit(id, 110);
    await this.call("setPartitionProperty", quads(id, wire.Property.syntheticProcFeatures, -1));
    await this.call("initializePartition", quads(id));
    await this.call("createVp", wire.CreateVpInput.encode({ partition: id }));
    const child = new PuppetChild(this, id, ram);
    for (const [type, page] of [child.registerPage, child.interceptPage].entries()) {
      await this.call("mapVpStatePage", wire.MapStatePageInput.encode({ partition: id, type, isLocationGiven: 1, page }));
    }
    await child.map(0, [ram], RWX + wire.MAP.large);
    await child.enterLongMode();
    return child;
  }
}

export class PuppetChild {
  readonly registerPage: number;
  readonly interceptPage: number;

  constructor(
    readonly parent: PuppetParent,
    readonly id: bigint,
    readonly ram: number,
  ) {
    [this.registerPage = 0, this.interceptPage = 0] = parent.allocate(2);
  }

  write(gpa: number, bytes: Uint8Array): void {
    this.parent.memory.write(this.ram * PAGE_SIZE + gpa, bytes);
  }

  async map(page: number, parentPages: number[], flags = RWX): Promise<void> {
    await this.parent.call("mapGpaPages", quads(this.id, page, flags, ...parentPages), parentPages.length);
  }

  async enterLongMode(): Promise<void> {
    const { rsp, cr0, cr3, cr4, efer, cs, ds, gdtr, idtr } = enterLongMode((gpa, bytes) => this.write(gpa, bytes));
    const segment = ({ limit, selector, attributes }: typeof cs) =>
      BigInt(limit + selector * 2 ** 32) * 2n ** 64n + (BigInt(attributes) << 112n);
    const table = ({ base, limit }: typeof gdtr) => (base << 64n) | (BigInt(limit) << 48n);
    const data = segment(ds);
    await this.set({ rsp, cr0, cr3, cr4, efer, cs: segment(cs), ds: data, es: data, ss: data, gdtr: table(gdtr), idtr: table(idtr) });
  }

  async set(values: Values): Promise<void> {
    const list = Object.entries(values).map(([name, value]) => quads(REGISTER[name as keyof Values], 0, value, BigInt(value) >> 64n));
    await this.parent.call("setVpRegisters", concatBytes([quads(this.id, 0), ...list]), list.length);
  }

  async get(name: keyof Values): Promise<bigint> {
    return (await this.parent.call("getVpRegisters", quads(this.id, 0, REGISTER[name]), 1)).readBigUInt64LE();
  }

  /** `exit` is the type of the intercept's message, or else "blocked" or "preempted". `body` follows the intercept's header. */
  async dispatch(timeSlice = 0) {
    const input = wire.DispatchInput.encode({ partition: this.id, flags: wire.CLEAR_INTERCEPT_SUSPEND, timeSlice: BigInt(timeSlice) });
    const { state, event } = wire.DispatchOutput.read(await this.parent.call("dispatchVp", input));
    const { type, payload } = this.parent.memory.readPlain(this.interceptPage * PAGE_SIZE, wire.Message);
    const plain = state === wire.DispatchState.blocked ? "blocked" : "preempted";
    const exit = event === wire.DispatchEvent.intercept ? nameIn(wire.MessageType, type) : plain;
    const { lengthAndPriority, access, rip } = wire.InterceptHeader.read(payload);
    return { exit, access, rip, length: lengthAndPriority & 15, body: payload.subarray(wire.InterceptHeader.size) };
  }

  /** Makes the code and a HLT the next thing to run. An interrupt or an exception puts its vector in R15, and halts. */
  async load(hex: string, values: Values = {}): Promise<void> {
    this.write(CODE, code(`${hex} f4`));
    await this.set({ rip: CODE, rflags: 2, activity: 0, r15: 0xffff, ...values });
  }

  /** Runs code until it has an intercept, or halts. */
  async run(hex: string, values: Values = {}): ReturnType<PuppetChild["dispatch"]> {
    await this.load(hex, values);
    return this.resume();
  }

  async resume(): ReturnType<PuppetChild["dispatch"]> {
    for (;;) {
      const outcome = await this.dispatch();
      if (outcome.exit !== "preempted") return outcome;
    }
  }
}
