// The JIT's larger decisions: which accesses share a look-up, when a region gets slow paths, and which functions are copied into their callers.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { Precompiler } from "../../src/hv/precompiler.ts";
import { assemble, ASSEMBLER } from "../system/assemble.ts";
import { CODE, DATA, PAGE, plainCase, VIEWS } from "./arena.ts";
import { FREE_MEMORY, PRESENT, TestProcessor, USER, WRITABLE } from "./test-processor.ts";

const [BREAKPOINT, GENERAL_PROTECTION, PAGE_FAULT] = [3, 13, 14];
const [CODE_AT, DATA_AT] = [CODE, DATA].map((offset) => Number(VIEWS[0]) + offset);
const OPEN = PRESENT | WRITABLE | USER;
const ROUNDS = 20_000;
/** Pages that are neighbours for the guest are none on the host. */
const physical = (page: number) => FREE_MEMORY + 2 * page * PAGE;

/** Two pages of code and two of data. The stack starts between the two of data. */
function load(source: string, options = {}) {
  const processor = new TestProcessor("jit", { hotThreshold: 20, ...options });
  processor.patience = 100_000;
  const { bytes } = assemble(`ROUNDS = ${ROUNDS}; DATA = ${DATA_AT}\n${source}`, CODE_AT);
  for (const [page, address] of [CODE_AT, CODE_AT + PAGE, DATA_AT, DATA_AT + PAGE].entries()) {
    processor.map(BigInt(address), physical(page), OPEN);
    processor.memory.write(physical(page), bytes.subarray(page * PAGE, (page + 1) * PAGE));
  }
  const run = (vector = BREAKPOINT) => {
    const result = processor.run(plainCase(Buffer.of()).registers);
    expect(result.vector).toBe(vector);
    return result;
  };
  return { processor, run };
}

describe("accesses", ASSEMBLER, () => {
  test("a locked instruction changes its own variable, and not the start of its page", () => {
    const { processor, run } = load(`
      mov $ROUNDS, %ecx
      1: mov (start + DATA - ${CODE_AT} + 0x10)(%rip), %rax
      lock addq $2, (start + DATA - ${CODE_AT} + 0x48)(%rip)
      lock btcq $1, DATA + 0x50; lock incq DATA + 0x58
      dec %ecx; jnz 1b; int3`);
    run();
    expect([0, 0x48, 0x50, 0x58].map((offset) => processor.ram.readUInt32LE(physical(2) + offset))).toEqual([0, 2 * ROUNDS, 0, ROUNDS]);
  });

  test.each([
    ["a frame", "add $16, %rsp", "push %rcx; push %rcx; push %rcx; push %rcx; pop %rdx; pop %rdx; pop %rdx; pop %rdx"],
    ["an unaligned vector", "", "movq %rcx, %xmm0; movups %xmm0, -5(%rsp); lea (%rsp), %rbx; movups -5(%rbx), %xmm1; movq %xmm1, %rdx"],
  ])("%s that always crosses a page soon stops going to the interpreter", (_, before, body) => {
    const { processor, run } = load(`${before}; mov $ROUNDS, %ecx; 1: ${body}; add %rdx, %rax; dec %ecx; jnz 1b; int3`);
    expect(run().get("rax")).toBe(BigInt((ROUNDS * (ROUNDS + 1)) / 2));
    expect(processor.counters.exitsToInterpret).toBeGreaterThan(0);
    expect(processor.counters.exitsToInterpret).toBeLessThan(ROUNDS / 20);
  });

  test("an address that is not canonical faults, although its low half lies beside the last one", () => {
    const { run } = load("movabs DATA + 8, %rax; movabs DATA + 8 + (1 << 63), %rax; int3");
    for (let round = 0; round < 50; round++) run(GENERAL_PROTECTION);
  });

  test("a write that a branch skips does not fault, although a read beside it runs", () => {
    const { processor, run } = load(`
      mov $ROUNDS, %ecx
      1: mov (%rsp), %rax; test %rax, %rax; jnz 2f; mov %rcx, 8(%rsp)
      2: dec %ecx; jnz 1b; int3`);
    run();
    processor.ram.writeUInt32LE(1, physical(3));
    processor.map(BigInt(DATA_AT + PAGE), physical(3), PRESENT | USER);
    expect(run().get("rcx")).toBe(0n);
  });
});

describe("a small function that a hot loop calls", ASSEMBLER, () => {
  const calling = (leaf: string) => `
    mov $ROUNDS, %ecx; mov $DATA, %ebx
    1: call leaf; inc %esi; dec %ecx; jnz 1b; int3
    .org ${PAGE}; leaf: ${leaf}`;

  test("may be replaced by mapping another page", () => {
    const { processor, run } = load(calling("add $1, %eax; ret"));
    expect(run().get("rax")).toBe(BigInt(ROUNDS));
    processor.memory.write(physical(4), assemble("add $3, %eax; ret", 0).bytes);
    processor.map(BigInt(CODE_AT + PAGE), physical(4), OPEN);
    expect(run().get("rax")).toBe(BigInt(3 * ROUNDS));
  });

  test("may be rewritten", () => {
    const { processor, run } = load(calling("add $1, %eax; ret"));
    run();
    processor.memory.write(physical(1), assemble("add $5, %eax", 0).bytes);
    expect(run().get("rax")).toBe(BigInt(5 * ROUNDS));
  });

  test("may return to another place", () => {
    // At odd counts it skips the two bytes of INC.
    const { run } = load(calling("mov %ecx, %eax; and $1, %eax; add %eax, %eax; add %rax, (%rsp); ret"));
    expect(run().get("rsi")).toBe(BigInt(ROUNDS / 2));
  });

  test("faults at its own instruction, with its return address on the stack", () => {
    const { processor, run } = load(calling("mov (%rbx), %al; inc %rbx; ret"));
    const result = run(PAGE_FAULT);
    expect([result.rip, result.get("rsi"), result.get("rsp")]).toEqual([CODE_AT + PAGE, 2 * PAGE, DATA_AT + PAGE - 8].map(BigInt));
    expect(processor.ram.readUInt32LE(physical(2) + PAGE - 8)).toBe(CODE_AT + 15);
  });
});

test("the precompiler calls every region, and none of them does any of its work", ASSEMBLER, async () => {
  const modules = [];
  const source = "mov $ROUNDS, %ecx; 1: incq DATA; call 2f; dec %ecx; jnz 1b; int3; 2: incq DATA + 8; ret";
  const { processor, run } = load(source, { onJitNews: (module) => modules.push(module) });
  run();
  const before = Buffer.concat([processor.state, processor.ram]);
  const regions = [];
  const { Instance } = WebAssembly;
  const watching = vi.spyOn(WebAssembly, "Instance").mockImplementation(function (module, imports) {
    const watched = Object.values(new Instance(module, imports).exports).map((region) => vi.fn(region));
    regions.push(...watched);
    return { exports: watched };
  });
  const codeDropped = vi.fn();
  const precompiler = new Precompiler(processor.wasmMemory, { codeDropped });
  onTestFinished(() => (watching.mockRestore(), precompiler.close()));

  for (const news of [...modules, "dropped"]) precompiler.port.postMessage(news);
  await vi.waitFor(() => [codeDropped, ...regions].forEach((each) => expect(each).toHaveReturnedTimes(1)), 60_000);
  expect(regions.length).toBeGreaterThan(1);
  expect(Buffer.concat([processor.state, processor.ram]).equals(before)).toBe(true);
});
