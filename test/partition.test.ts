import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import { promisify } from "node:util";
import { afterAll, afterEach, beforeAll, describe, expect, test } from "vitest";
import { type Intercept, Partition, type Processor, type Region, type Registers } from "../src/partition.ts";
import { CODE, code, DATA, enterLongMode, quads } from "../src/hv/testing/long-mode.ts";

const ROOT = join(import.meta.dirname, "..");
const MiB = 2 ** 20;
const HIGH = 0x1000_0000;

function pagesOf(bitmap: Uint8Array): number[] {
  return Array.from({ length: bitmap.length * 8 }, (_, page) => page).filter((page) => (bitmap[page >> 3]! >> (page & 7)) & 1);
}

test("the documented example prints what it says", async () => {
  const [, example] = /```js\n(.*?)```/s.exec(await readFile(join(ROOT, "docs/partition.md"), "utf8"))!;
  const { stdout } = await promisify(execFile)(process.execPath, ["--input-type=module", "-e", example!], { cwd: ROOT });
  expect(stdout).toBe("the guest printed 7\ndirty pages: 100\n");
});

test("two processors run and intercept by themselves, and one starts the other", async () => {
  await using partition = await Partition.create({ memory: "2M", cpus: 2 });
  const ram = partition.map({ gpa: 0, size: "2M" });
  const [first, second] = [partition.createProcessor(), partition.createProcessor()];
  expect(() => partition.createProcessor()).toThrow("only 2 processors");
  // The first sends a start-up IPI for 0x30000, and waits until the byte at 0x500 is set. The second sets that byte from port 0x71.
  ram.write(CODE, code("b930080000 b830060000 ba01000000 0f30 8a042500050000 84c0 74f5 e670"));
  ram.write(0x3_0000, code("e471 a20005 f4"));
  first.setRegisters(enterLongMode((gpa, bytes) => ram.write(gpa, bytes)));
  const [waiting, started] = [first.run(), second.run()];
  const read = await started;
  expect(read).toMatchObject({ kind: "port", port: 0x71, access: "read" });
  expect(second.getRegisters().cs.base).toBe(0x3_0000n);
  expect(() => first.getRegisters()).toThrow("running");
  expect(() => partition.unmap(ram)).toThrow("running");
  if (read.kind === "port" && read.access === "read") read.complete(9);
  expect(await second.run()).toEqual({ kind: "halt" });
  expect(await waiting).toMatchObject({ kind: "port", port: 0x70, value: 9 });
});

describe.each(["interpreter", "jit"] as const)("on the %s", (cpu) => {
  let partition: Partition;
  let processor: Processor;
  let ram: Region;
  let start: Registers;

  beforeAll(async () => {
    partition = await Partition.create({ memory: "64M", cpu });
    ram = partition.map({ gpa: 0, size: "2M" });
    processor = partition.createProcessor();
    start = enterLongMode((gpa, bytes) => ram.write(gpa, bytes));
  });
  afterEach(() => partition.regions.slice(1).forEach((region) => partition.unmap(region)));
  afterAll(() => partition.close());

  function begin(hex: string, registers: Partial<Registers> = {}): Promise<Intercept> {
    ram.write(CODE, code(`${hex} f4`));
    processor.setRegisters({ ...start, ...registers });
    return processor.run();
  }

  /** Runs to the halt, giving reads their values in turn, and returns what was intercepted. */
  async function finish(first: Intercept, values: number[] = []) {
    const seen: unknown[][] = [];
    for (let next = first; next.kind !== "halt"; next = await processor.run()) {
      if (next.kind !== "port" && next.kind !== "mmio") throw new Error(`unexpected ${next.kind}`);
      if (next.access === "read") (next.complete as (value: unknown) => void)(values.shift());
      seen.push([next.access, next.kind === "port" ? next.port : next.gpa, ...(next.access === "write" ? [next.value] : [])]);
    }
    return seen;
  }

  test("overlaps and bad arguments are refused", () => {
    expect(() => partition.map({ gpa: MiB, size: "4M" })).toThrow("would overlap the 2 MiB at 0x0");
    expect(() => partition.mapMmio(0x1000, 8)).toThrow("overlap");
    expect(() => partition.map({ gpa: HIGH + 1, size: 4096 })).toThrow("whole pages");
    expect(() => partition.map({ gpa: HIGH, size: "63M" })).toThrow("no room");
    expect(() => partition.createProcessor()).toThrow("only one");
    expect(() => ram.write(2 * MiB - 1, [1, 2])).toThrow("outside the region");
    expect(() => processor.setRegisters({ rax: 1 } as never)).toThrow("rax must be a bigint");
    expect(() => processor.setRegisters({ cr0: 0x8000_0000n })).toThrow("CR0.PG needs CR0.PE");
    expect(partition.regions).toEqual([ram]);
  });

  test("each read of a port is asked for once, in a polling loop and in a string", async () => {
    // Polls until the port is not zero, then reads three bytes and writes them back.
    const first = await begin("ec 84c0 74fb f36c b103 f36e", { rdx: 0x60n, rcx: 3n, rdi: BigInt(DATA), rsi: BigInt(DATA) });
    expect(processor.getRegisters().rip).toBe(BigInt(CODE));
    const seen = await finish(first, [0, 0, 1, 7, 7, 9]);
    expect(seen).toEqual([...Array(6).fill(["read", 0x60]), ["write", 0x60, 7], ["write", 0x60, 7], ["write", 0x60, 9]]);
  });

  test("an MMIO instruction may read, and then write or read again", async () => {
    const unmap = partition.mapMmio(HIGH, "8K");
    // add [rbx], eax; then a load across two pages.
    const seen = await finish(await begin("0103 8b83fe0f0000", { rbx: BigInt(HIGH), rax: 2n }), [40, 0x3344, 0x1122]);
    expect(seen).toEqual([
      ["read", HIGH],
      ["write", HIGH, 42n],
      ["read", HIGH + 0xffe],
      ["read", HIGH + 0x1000],
    ]);
    expect(processor.getRegisters().rax).toBe(0x1122_3344n);
    unmap();
  });

  test("an unmapped or forbidden access has no effect, and is tried again", async () => {
    const registers = { rbx: BigInt(HIGH), rax: 5n };
    expect(await begin("0fc103 ffe3", registers)).toEqual({ kind: "unmapped", gpa: HIGH, access: "write" }); // xadd [rbx], eax; jmp rbx
    const readOnly = partition.map({ gpa: HIGH, size: 4096, access: "r" });
    readOnly.write(0, [9]);
    expect(await processor.run()).toEqual({ kind: "unmapped", gpa: HIGH, access: "write" });
    expect(processor.getRegisters()).toMatchObject({ ...registers, rip: BigInt(CODE) });
    partition.unmap(readOnly);
    const data = partition.map({ gpa: HIGH, size: 4096, access: "rw" });
    expect(await processor.run()).toEqual({ kind: "unmapped", gpa: HIGH, access: "execute" });
    expect([...data.read(0, 1)]).toEqual([5]);
  });

  test("a hypercall is the VMM's to answer", async () => {
    const call = await begin("0f01c1", { rcx: 0x1_0123n, rdx: 4n, r8: 5n });
    expect(call).toMatchObject({ kind: "hypercall", code: 0x123, input: 4n, output: 5n });
    if (call.kind === "hypercall") call.complete(99n);
    await finish(await processor.run());
    expect(processor.getRegisters().rax).toBe(99n);
  });

  test("a run can be cancelled or interrupted, and nothing else reaches it", async () => {
    const cancel = new AbortController();
    ram.write(CODE, code("fb ebfe"));
    processor.setRegisters(start);
    const run = processor.run({ signal: cancel.signal });
    expect(() => processor.getRegisters()).toThrow("is running");
    cancel.abort();
    expect(await run).toEqual({ kind: "cancelled" });
    const interrupted = processor.run();
    processor.injectInterrupt(0x42);
    expect(await interrupted).toEqual({ kind: "halt" });
    expect(processor.getRegisters().r15).toBe(0x42n);
    expect(processor.getState("lapic").registers[0x12]).toBe(1 << 2);
    await processor.setMsr(0x80b, 0n);
  });

  test("addresses are translated by the guest's tables", async () => {
    processor.setRegisters(start);
    ram.write(0x3000 + 8, quads(0x4000_0081));
    expect(await processor.translate(0x20_0123)).toBe(0x4000_0123);
    expect(await processor.translate(0x20_0123, { user: true })).toBeUndefined();
    processor.setRegisters({ cr0: start.cr0 | 0x1_0000n });
    expect(await processor.translate(0x20_0123, { write: true })).toBeUndefined();
    expect(await processor.translate(1n << 40n)).toBeUndefined();
  });

  test("the guest sees the state that is set", async () => {
    const xsave = processor.getState("xsave");
    xsave.set(quads(0x1234), 160 + 16);
    processor.setState("xsave", xsave);
    await finish(await begin("66480f7ec8 d9e8 0fae03", { rbx: BigInt(DATA) })); // movq rax, xmm1; fld1; fxsave [rbx]
    expect(processor.getRegisters().rax).toBe(0x1234n);
    expect(processor.getState("xsave").subarray(32, 416)).toEqual(ram.read(DATA + 32, 384));

    const lapic = processor.getState("lapic");
    processor.setState("lapic", { ...lapic, registers: lapic.registers.with(8, 0x30) });
    expect(await processor.getMsr(0x808)).toBe(0x30n);
    processor.setState("timers", processor.getState("timers").with(1, { config: 0x1ed9n, count: 1n, deadline: 100n, undelivered: 0n }));
    await finish(await begin("fb 90"));
    expect(processor.getRegisters().r15).toBe(0xedn);

    expect(() => processor.getState("eventPage")).toThrow("not enabled");
    await processor.setMsr(0x4000_0083, BigInt(DATA + 0x1001));
    processor.setState("messagePage", new Uint8Array(4096).fill(3));
    expect([ram.read(DATA + 0x1fff, 1)[0], processor.getState("messagePage")[0]]).toEqual([3, 3]);
  });

  test("the bitmaps see a hot loop's writes and reads, and a device's, each time that they are cleared", async () => {
    const data = partition.map({ gpa: HIGH, size: "64K" });
    for (let turn = 0; turn < 3; turn++) {
      await finish(await begin("ff8300100000 038300300000 e2f2", { rbx: BigInt(HIGH), rcx: 300_000n }));
      data.write(5 * 4096, [1]);
      expect(pagesOf(await data.bitmap("dirty", "clear"))).toEqual([1, 5]);
      expect(pagesOf(await data.bitmap("dirty"))).toEqual([]);
      expect(pagesOf(await data.bitmap("accessed", "clear"))).toEqual([1, 3, 5]);
    }
    await data.bitmap("dirty", "set");
    expect(pagesOf(await data.bitmap("accessed"))).toHaveLength(16);
  });

  test("a running loop dirties its page again after a clear", async () => {
    const data = partition.map({ gpa: HIGH, size: "8K" });
    const run = begin("ff8300100000 803b00 74f5", { rbx: BigInt(HIGH) });
    for (let turn = 0; turn < 3; turn++)
      await expect.poll(async () => pagesOf(await data.bitmap("dirty", "clear")), { timeout: 60_000 }).toEqual([1]);
    data.write(0, [1]);
    expect(await run).toEqual({ kind: "halt" });
  });

  test("a movable region is loaded 2 MiB at a time, and again once it is invalidated", async () => {
    const loads: number[][] = [];
    const load = async (offset: number, length: number) => code(`b0 0${loads.push([offset, length])} f4`); // mov al, N; hlt
    const region = partition.map({ gpa: HIGH, size: "5M", load });
    const call = async (offset: number) => (
      await finish(await begin("ffe3", { rbx: BigInt(HIGH + offset) })),
      processor.getRegisters().rax
    );
    expect([await call(4 * MiB), await call(0), await call(4 * MiB)]).toEqual([1n, 2n, 1n]);
    region.invalidate(4 * MiB + 5, 1);
    expect([await call(4 * MiB), await call(0)]).toEqual([3n, 2n]);
    expect(() => region.read(2 * MiB, 1)).toThrow("not loaded");
    await region.load(2 * MiB, 1);
    expect([...region.read(2 * MiB, 2)]).toEqual([0xb0, 4]);
    expect(loads).toEqual([
      [4 * MiB, MiB],
      [0, 2 * MiB],
      [4 * MiB, MiB],
      [2 * MiB, 2 * MiB],
    ]);
    expect(() => ram.invalidate()).toThrow("pinned");
  });

  test("a load that fails ends the run with its cause", async () => {
    partition.map({ gpa: HIGH, size: "2M", load: () => Promise.reject(new Error("the server is down")) });
    await expect(begin("8b03", { rbx: BigInt(HIGH) })).rejects.toThrow("the server is down");
  });
});
