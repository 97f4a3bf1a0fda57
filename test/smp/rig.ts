// A partition with several processors, each of which runs a few lines of assembly.
import { readFile } from "node:fs/promises";
import { afterAll, beforeAll, expect } from "vitest";
import { MiB } from "../../src/base/size.ts";
import { host } from "../../src/host/node.ts";
import { Partition, type Stop } from "../../src/hv/partition.ts";
import { enterLongMode } from "../../src/hv/testing/long-mode.ts";
import type { CpuMode } from "../../src/hv/vp-protocol.ts";
import { machineLayout } from "../../src/memory/layout.ts";
import { createMachineMemory } from "../../src/memory/shared-memory.ts";
import { assemble } from "../system/assemble.ts";

/** A page of variables, which starts as zeros. */
export const SHARED = 0x2_0000;
/** Free for a test's own code, below 1 MiB. */
export const SPARE = 0x3_0000;
/** 512 small pages, of which no two neighbours are neighbours in guest memory. `PAGE_TABLE` maps them. */
export const SCATTERED = 8 * MiB;
export const PAGE_TABLE = 0x2_1000;
export const frameOf = (page: number) => 4 * MiB + (511 - page) * 0x1000;

const [PROGRAMS, DIRECTORY, BARRIER] = [0x10_0000, 0x3000, 0x2_2000];
const NO_VECTOR = 0xffffn;

export const physical = (address: number) => (address < SCATTERED ? address : frameOf((address - SCATTERED) >> 12) + (address & 0xfff));

export interface RigOptions {
  cpus: number;
  cpu: CpuMode;
  takeTurns?: boolean;
}

/** `barrier` waits for all who take part, and uses R14. `enable_apic` and `write_msr` use EAX, ECX and EDX. */
const prelude = (count: number) => `
  .code64; .intel_syntax noprefix
  .macro barrier
    add r14, ${count}; lock inc qword ptr [${BARRIER}]
    88: cmp [${BARRIER}], r14; jae 89f; pause; jmp 88b
    89:
  .endm
  .macro write_msr index, low, high=0
    mov ecx, \\index; mov eax, \\low; mov edx, \\high; wrmsr
  .endm
  .macro enable_apic
    write_msr 0x80f, 0x1ff
  .endm`;

export class Rig {
  partition!: Partition;
  #stopped = (_stop: Stop): void => undefined;

  /** One for all the tests of a suite. */
  static shared({ cpus, cpu, takeTurns }: RigOptions): Rig {
    const rig = new Rig();
    const workers: { terminate(): Promise<void> }[] = [];
    beforeAll(async () => {
      const vps = Array.from({ length: cpus }, () => {
        const { port1: port, port2 } = new MessageChannel();
        workers.push(host.startWorker("vp", port2, (error) => rig.#stopped({ reason: "failed", message: error.message })));
        return { port };
      });
      const memory = createMachineMemory(machineLayout(128 * MiB), cpus);
      const cpuWasm = new Uint8Array(await readFile(host.cpuLocation()));
      rig.partition = await Partition.create({
        memory,
        cpuWasm,
        cpu,
        cpuModel: "v3",
        takeTurns,
        vps,
        onStop: (stop) => rig.#stopped(stop),
      });
    });
    afterAll(async () => {
      rig.partition?.close();
      await Promise.all(workers.map((worker) => worker.terminate()));
    });
    return rig;
  }

  /** Resets the partition, and gives the first processors a program each, which ends in a HLT. The rest wait for a start-up IPI. */
  async load(sources: string[]): Promise<void> {
    const { memory, vps } = this.partition;
    await this.partition.reset();
    memory.fill(0, 0, 6 * MiB);
    const start = enterLongMode((gpa, bytes) => memory.write(gpa, bytes));
    memory.writeU64(DIRECTORY + (SCATTERED / (2 * MiB)) * 8, BigInt(PAGE_TABLE + 3));
    for (let page = 0; page < 512; page++) memory.writeU64(PAGE_TABLE + page * 8, BigInt(frameOf(page) + 3));
    sources.forEach((source, index) => {
      const rip = PROGRAMS + index * 0x1_0000;
      memory.write(rip, assemble(`${prelude(sources.length)}\n${source}\ncli; hlt`, rip).bytes);
      vps[index]!.startAt({ ...start, rip: BigInt(rip), rsp: BigInt(rip + 0x1_0000) });
    });
  }

  resume(): Promise<Stop> {
    const stop = new Promise<Stop>((resolve) => (this.#stopped = resolve));
    this.partition.resume();
    return stop;
  }

  /** Runs until all have halted, and checks that none took an exception. */
  async finish(): Promise<void> {
    expect(await this.resume()).toMatchObject({ reason: "halted" });
    const vectors = this.partition.vps.filter(({ registers }) => !registers.awaitsStartup).map((vp) => vp.getState().r15);
    expect(vectors.filter((vector) => vector !== NO_VECTOR && vector !== 0n)).toEqual([]);
  }

  async run(sources: string[]): Promise<void> {
    await this.load(sources);
    await this.finish();
  }

  /** Reads a little-endian integer, also from the scattered pages. */
  read(address: number, size = 8): bigint {
    const bytes = Array.from({ length: size }, (_, index) => BigInt(this.partition.memory.readU8(physical(address + index))));
    return bytes.reduceRight((value, byte) => (value << 8n) | byte, 0n);
  }
}
