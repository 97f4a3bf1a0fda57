// Processors in arenas other than the first: two over one memory, and Linux in the last slot.
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { afterEach, expect, test } from "vitest";
import { writeCpio } from "../src/guests/image/cpio.ts";
import { emptyInitramfs } from "../guest/initramfs.ts";
import { ARENA_SIZE } from "../src/abi/arena.ts";
import { MAX_SLOTS, RAM_BASE } from "../src/abi/memory.ts";
import { GiB, MiB } from "../src/base/size.ts";
import { serialNode } from "../src/devices/serial/serial-port.ts";
import { host } from "../src/host/node.ts";
import { readCpuCounters } from "../src/hv/counters.ts";
import { Partition, type Stop } from "../src/hv/partition.ts";
import { CODE, DATA, enterLongMode } from "../src/hv/testing/long-mode.ts";
import { readXsave } from "../src/hv/xsave.ts";
import { loadBootImage } from "../src/loader/boot-image.ts";
import { prepareKernel } from "../src/loader/kernel.ts";
import { arenaOf } from "../src/memory/arenas.ts";
import { machineLayout } from "../src/memory/layout.ts";
import { createMachineMemory, createSharedMemory, sharedBuffer } from "../src/memory/shared-memory.ts";
import { GUEST } from "./support/command.ts";
import { assemble, ASSEMBLER } from "./system/assemble.ts";

const INTEL = ".code64; .intel_syntax noprefix";

const cleanups: (() => unknown)[] = [];
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

/** A partition with one processor in each of the slots, each on a thread of its own. */
async function createPartition(memory: WebAssembly.Memory, slots: number[]) {
  let stopped = (_stop: Stop): void => undefined;
  const vps = slots.map((slot) => {
    const { port1: port, port2 } = new MessageChannel();
    const worker = host.startWorker("vp", port2, (error) => stopped({ reason: "failed", message: error.message }));
    cleanups.push(() => worker.terminate());
    return { port, slot };
  });
  const cpuWasm = new Uint8Array(await readFile(host.cpuLocation()));
  const partition = await Partition.create({ memory, cpuWasm, cpu: "jit", cpuModel: "v3", vps, onStop: (stop) => stopped(stop) });
  cleanups.push(() => partition.close());
  const run = () => {
    const stop = new Promise<Stop>((resolve) => (stopped = resolve));
    partition.resume();
    return stop;
  };
  return { partition, run };
}

/** Gives each processor its own program, stack and page tables. Each maps the page at `WINDOW` to memory of its own. */
function loadPrograms(partition: Partition, sources: string[]): void {
  const { memory } = partition;
  const start = enterLongMode((gpa, bytes) => memory.write(gpa, bytes));
  partition.vps.forEach((vp, index) => {
    const [rip, root] = [CODE + index * 0x1000, 0x10_0000 + index * 0x3000];
    memory.write(rip, assemble(`${INTEL}\n${sources[index]}`, rip).bytes);
    memory.writeU64(root, BigInt(root + 0x1003));
    memory.writeU64(root + 0x1000, BigInt(root + 0x2003));
    memory.writeU64(root + 0x2000, 0x83n);
    memory.writeU64(root + 0x2008, BigInt(windowOf(index) + 0x83));
    vp.startAt({ ...start, rip: BigInt(rip), rsp: BigInt(0xf000 - index * 0x1000), cr3: BigInt(root) });
  });
}

const WINDOW = 2 * MiB;
const windowOf = (index: number) => (4 + 2 * index) * MiB;
const PORT = 0x500;
const ROUNDS = 3_000_000;

test("two processors over one memory keep their own registers, TLBs, code, APICs and exits", ASSEMBLER, async () => {
  const { partition, run } = await createPartition(createMachineMemory(machineLayout(128 * MiB), 3), [0, 2]);
  const written: number[] = [];
  partition.addPorts(PORT, 2, {
    read: async (port) => (port === PORT ? 3 : 5),
    write: (_port, value) => void written.push(value),
  });
  // Each waits until the other has started, so the two loops are sure to overlap.
  const program = (own: number, other: number) => `
    mov ecx, 0x808; mov eax, ${0x20 + own * 0x10}; xor edx, edx; wrmsr
    mov edx, ${PORT + own}; in eax, dx
    movq xmm15, rax
    mov byte ptr [${DATA + own}], 1
    1: cmp byte ptr [${DATA + other}], 0; je 1b
    mov ebx, ${ROUNDS}
    2: add [${WINDOW}], rax; paddq xmm7, xmm15; dec ebx; jnz 2b
    mov rax, [${WINDOW}]; out dx, eax
    hlt`;
  loadPrograms(partition, [program(0, 1), program(1, 0)]);

  expect(await run()).toMatchObject({ reason: "halted" });
  expect(written.toSorted((a, b) => a - b)).toEqual([3 * ROUNDS, 5 * ROUNDS]);
  for (const [index, vp] of partition.vps.entries()) {
    const sum = BigInt([3, 5][index]! * ROUNDS);
    expect(vp.getState()).toMatchObject({ rax: sum, rdx: BigInt(PORT + index), r15: 0xffffn });
    expect(partition.memory.readU64(windowOf(index))).toBe(sum);
    expect(Buffer.from(readXsave(vp.heldRegisters.view)).readBigUInt64LE(160 + 7 * 16)).toBe(sum);
    expect(await vp.calls.readMsr(0x808)).toBe(BigInt(0x20 + index * 0x10));
    expect(readCpuCounters(vp.registers).regions).toBeGreaterThan(0);
  }
});

test("an interrupt reaches only its processor, and a flush and a pause reach both", ASSEMBLER, async () => {
  const { partition, run } = await createPartition(createMachineMemory(machineLayout(128 * MiB), 3), [2, 1]);
  const program = `mov ecx, 0x80f; mov eax, 0x1ff; xor edx, edx; wrmsr; sti; mov byte ptr [${WINDOW}], 1; 1: jmp 1b`;
  loadPrograms(partition, [program, program]);
  void run();
  await expect.poll(() => [0, 1].map((index) => partition.memory.readU8(windowOf(index))), { timeout: 60_000 }).toEqual([1, 1]);
  expect(() => partition.bootVp.heldRegisters).toThrow("running");

  const flushes = () => partition.vps.map((vp) => readCpuCounters(vp.registers).tlbFlushes);
  const before = flushes();
  await partition.flushTlb();
  expect(flushes()).toEqual(before.map((count) => count + 1));

  partition.vps[1]!.mailbox.injectInterrupt(0x41);
  await expect.poll(() => partition.vps[1]!.getState().r15, { timeout: 60_000 }).toBe(0x41n);
  await partition.pause();
  expect(partition.bootVp.getState().r15).toBe(0xffffn);
});

test("a processor needs a free slot of the memory", async () => {
  const memory = createSharedMemory(2 * MiB, 2);
  const { port1: port } = new MessageChannel();
  cleanups.push(() => port.close());
  const create = (slots: number[]) =>
    Partition.create({
      memory,
      cpuWasm: new Uint8Array(),
      cpu: "jit",
      cpuModel: "v3",
      vps: slots.map((slot) => ({ port, slot })),
      onStop() {},
    });
  await expect(create([2])).rejects.toThrow("no free slot 2");
  await expect(create([1, 1])).rejects.toThrow("no free slot 1");
  expect(createSharedMemory(2 * MiB).buffer.byteLength).toBe(RAM_BASE + 2 * MiB);
  expect(RAM_BASE).toBe(128 * MiB);
});

/** A static ELF program of one segment. */
function elfProgram(source: string): Buffer {
  const [base, headers] = [0x40_0000, 120];
  const file = Buffer.concat([Buffer.alloc(headers), assemble(`${INTEL}\n${source}`, base + headers).bytes]);
  file.write("7f454c4602010100000000000000000002003e0001000000", "hex");
  file.write("400038000100", 52, "hex");
  const fields = { 24: base + headers, 32: 64, 64: 0x5_0000_0001, 80: base, 96: file.length, 104: file.length, 112: 0x1000 };
  for (const [at, value] of Object.entries(fields)) file.writeBigUInt64LE(BigInt(value), Number(at));
  return file;
}

test("Linux boots in the last slot with 3 GiB, and touches no other arena", ASSEMBLER, async () => {
  const layout = machineLayout(3 * GiB);
  const memory = createMachineMemory(layout, MAX_SLOTS);
  const { partition, run } = await createPartition(memory, [MAX_SLOTS - 1]);
  const tree = emptyInitramfs(0);
  // It writes a line, waits until the console has sent it, and restarts the machine.
  const init = `
    mov eax, 1; mov edi, 1; lea rsi, [rip + 1f]; mov edx, 16; syscall
    mov eax, 16; mov esi, 0x5409; mov edx, 1; syscall
    mov eax, 169; mov edi, 0xfee1dead; mov esi, 0x28121969; mov edx, 0x1234567; syscall
    1: .ascii "hello from init\\n"`;
  tree.file("init", elfProgram(init), 0o755);
  const files = { kernel: await readFile(join(GUEST, "vmlinuz")), initrd: writeCpio(tree), cmdline: "console=ttyS0" };
  await partition.reset(loadBootImage(partition.memory, await prepareKernel(files, layout, { devices: [serialNode(0)] })));
  let text = "";
  const uart = partition.uarts[0]!;
  const take = (): void => void (text += Buffer.from(uart.read()).toString());
  uart.peer = { poll: take, flush: take };

  expect(await run(), text).toMatchObject({ reason: "reset" });
  expect(text).toMatch(/Hypervisor detected: Microsoft Hyper-V[^]*hello from init[^]*Restarting system/);
  expect(readCpuCounters(partition.bootVp.registers).translated).toBeGreaterThan(1e8);
  const zeros = Buffer.alloc(ARENA_SIZE);
  for (const slot of [0, MAX_SLOTS - 2]) expect(zeros.equals(new Uint8Array(sharedBuffer(memory), arenaOf(slot), ARENA_SIZE))).toBe(true);
});
