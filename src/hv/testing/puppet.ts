// A guest that does one thing at a time, as a test tells it, on a real processor's thread.
import { readFile } from "node:fs/promises";
import { afterAll, beforeAll, beforeEach } from "vitest";
import { RAM_BASE } from "../../abi/memory.ts";
import { MiB } from "../../base/size.ts";
import { HALTED } from "../../abi/vp.ts";
import { host } from "../../host/node.ts";
import { publishRegions } from "../../memory/regions.ts";
import { createSharedMemory, sharedBuffer } from "../../memory/shared-memory.ts";
import { Partition, type Stop } from "../partition.ts";
import type { ProcessorState } from "../processor-state.ts";
import { CODE, code, enterLongMode } from "./long-mode.ts";

const NO_VECTOR = 0xffffn;
export const GP = 13;
export const X2APIC = {
  tpr: 0x808,
  eoi: 0x80b,
  svr: 0x80f,
  icr: 0x830,
  timer: 0x832,
  initial: 0x838,
  current: 0x839,
  divide: 0x83e,
  self: 0x83f,
};

export interface PuppetOptions {
  ram?: number;
  nested?: boolean;
}

export class Puppet {
  partition!: Partition;
  #ram = 0;
  #start!: ProcessorState;
  #stopped: ((stop: Stop) => void) | undefined;
  #close = async () => {};

  /** One for the file, reset before each test, with its APIC enabled. */
  static shared(options?: PuppetOptions): Puppet {
    const puppet = new Puppet();
    beforeAll(() => puppet.open(options));
    beforeEach(() => puppet.reset());
    afterAll(() => puppet.#close());
    return puppet;
  }

  async reset(): Promise<void> {
    const { memory } = this.partition;
    await this.partition.reset();
    memory.fill(0, 0, this.#ram);
    this.#start = enterLongMode((gpa, bytes) => memory.write(gpa, bytes));
    await this.wrmsr(X2APIC.svr, 0x1ff);
  }

  /** Runs the code, and then a HLT, until the processor stops of itself. */
  async runToStop(hex: string, registers: Partial<ProcessorState> = {}): Promise<Stop> {
    this.partition.memory.write(CODE, code(`${hex} f4`));
    this.partition.bootVp.setState({ ...this.#start, ...registers });
    this.partition.bootVp.heldRegisters.view.setUint8(HALTED, 0);
    const stop = new Promise<Stop>((resolve) => (this.#stopped = resolve));
    this.partition.resume();
    return stop;
  }

  /** `vector` is that of the interrupt or exception that ended the code, if any did. */
  async run(hex: string, registers: Partial<ProcessorState> = {}): Promise<ProcessorState & { vector?: number }> {
    const stop = await this.runToStop(hex, registers);
    if (stop.reason !== "halted") throw new Error(stop.message);
    const state = this.partition.bootVp.getState();
    return { ...state, vector: state.r15 === NO_VECTOR ? undefined : Number(state.r15) };
  }

  async rdmsr(index: number): Promise<bigint | "#GP"> {
    const { rax, rdx, vector } = await this.run("0f32", { rcx: BigInt(index) });
    return vector === GP ? "#GP" : (rdx << 32n) | rax;
  }

  async wrmsr(index: number, value: number | bigint): Promise<"#GP" | undefined> {
    const { vector } = await this.run("0f30", { rcx: BigInt(index), rax: BigInt(value) & 0xffff_ffffn, rdx: BigInt(value) >> 32n });
    return vector === GP ? "#GP" : undefined;
  }

  async inb(port: number): Promise<number> {
    return Number((await this.run("ec", { rdx: BigInt(port) })).rax);
  }

  async outb(port: number, value: number): Promise<void> {
    await this.run("ee", { rdx: BigInt(port), rax: BigInt(value) });
  }

  async load32(gpa: number): Promise<number> {
    return Number((await this.run("8b03", { rbx: BigInt(gpa) })).rax);
  }

  async store32(gpa: number, value: number): Promise<void> {
    await this.run("8903", { rbx: BigInt(gpa), rax: BigInt(value) });
  }

  /** The interrupt that the processor takes if it lets one in now. */
  async takeInterrupt(): Promise<number | undefined> {
    return (await this.run("fb 90 fa")).vector;
  }

  async waitForInterrupt(): Promise<number | undefined> {
    return (await this.run("fb")).vector;
  }

  async eoi(): Promise<void> {
    await this.wrmsr(X2APIC.eoi, 0);
  }

  async hypercall(control: number | bigint, input: number | bigint, output = 0): Promise<bigint> {
    return (await this.run("0f01c1", { rcx: BigInt(control), rdx: BigInt(input), r8: BigInt(output) })).rax;
  }

  /** Sends a pin of the I/O APIC to a vector. */
  async route(pin: number, entry: number): Promise<void> {
    await this.store32(0xfec0_0000, 0x10 + pin * 2);
    await this.store32(0xfec0_0010, entry);
  }

  async open({ ram = 2 * MiB, nested = false }: PuppetOptions = {}): Promise<void> {
    const memory = createSharedMemory(ram, 1, nested);
    this.#ram = ram;
    publishRegions(sharedBuffer(memory), [{ gpa: 0, length: ram, offset: RAM_BASE, writable: true, executable: true }]);
    const { port1: port, port2 } = new MessageChannel();
    const worker = host.startWorker("vp", port2, (error) => this.#stopped?.({ reason: "failed", message: error.message }));
    const cpuWasm = new Uint8Array(await readFile(host.cpuLocation()));
    this.partition = await Partition.create({
      memory,
      cpuWasm,
      cpu: "jit",
      cpuModel: "v3",
      vps: [{ port }],
      onStop: (stop) => this.#stopped?.(stop),
    });
    this.#close = async () => {
      this.partition.close();
      await worker.terminate();
    };
  }
}
