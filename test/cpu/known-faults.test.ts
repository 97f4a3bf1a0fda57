// Faults that other emulators have shipped. The expected values are worked out here, so no host is needed.

import { describe, expect, test } from "vitest";
import { CODE, DATA, PAGE, plainCase, VIEWS } from "./arena.ts";
import { EmulatedArena } from "./emulated-arena.ts";
import { ARITHMETIC_FLAGS, AT, FLAGS, type Registers } from "./registers.ts";
import { ENGINES, FREE_MEMORY, PRESENT, TestProcessor, USER, WRITABLE } from "./test-processor.ts";

const BREAKPOINT = 3;
const bytes = (hex: string) => Buffer.from(hex.replaceAll(" ", ""), "hex");

describe.each(ENGINES)("on the %s", (engine) => {
  const arena = new EmulatedArena(engine);

  /** The state after a cold run, and after two hot ones. */
  function run(code: string, prepare: (registers: Registers) => void): Registers[] {
    const testCase = plainCase(bytes(code));
    prepare(testCase.registers);
    const results = arena.run(testCase, 3).map(({ registers }) => registers);
    for (const { vector } of results) expect(vector).toBe(BREAKPOINT);
    return results;
  }

  test.each([
    ["16", "66 f3 0f b8 c3", 0xdead_beef_cafe_0004n],
    ["32", "f3 0f b8 c3", 12n],
    ["64", "f3 48 0f b8 c3", 44n],
  ])("POPCNT counts only %s bits, and leaves no stale bit that it should not", (_, code, expected) => {
    const prepare = (registers: Registers) => {
      registers.set("rax", 0xdead_beef_cafe_f00dn);
      registers.set("rbx", 0xffff_ffff_00ff_000fn);
      registers.flags |= ARITHMETIC_FLAGS;
    };
    for (const registers of run(code, prepare)) {
      expect(registers.get("rax")).toBe(expected);
      expect(registers.flags & ARITHMETIC_FLAGS).toBe(0);
    }
  });

  test("POPCNT sets ZF by its operand's width alone", () => {
    for (const registers of run("66 f3 0f b8 c0", (initial) => initial.set("rax", 0xffff_0000n))) {
      expect([registers.get("rax"), registers.flags & ARITHMETIC_FLAGS]).toEqual([0xffff_0000n, FLAGS.zf]);
    }
  });

  /** The sixteen conditions after `cmp a, b`, as bits. */
  function conditions(bits: number, a: bigint, b: bigint): bigint {
    const signed = (value: bigint) => BigInt.asIntN(bits, value);
    const unsigned = (value: bigint) => BigInt.asUintN(bits, value);
    const difference = signed(a - b);
    const evenParity = [...unsigned(difference & 0xffn).toString(2)].filter((digit) => digit === "1").length % 2 === 0;
    const tests = [
      difference !== signed(a) - signed(b),
      unsigned(a) < unsigned(b),
      difference === 0n,
      unsigned(a) <= unsigned(b),
      difference < 0n,
      evenParity,
      signed(a) < signed(b),
      signed(a) <= signed(b),
    ];
    return tests.reduce((all, holds, i) => all | (1n << BigInt(2 * i + (holds ? 0 : 1))), 0n);
  }

  test.each([
    [16, "66"],
    [32, ""],
    [64, "48"],
  ])("a %i-bit CMP with a sign-extended byte decides each branch", (bits, prefix) => {
    const top = 1n << BigInt(bits - 1);
    const values = [
      0n,
      1n,
      -1n,
      0x7fn,
      0x80n,
      0xffn,
      -0x80n,
      -0x81n,
      top,
      top - 1n,
      top + 0x7fn,
      top - 0x80n,
      0xffff_ffffn,
      0x1_0000_ff80n,
    ];
    for (const immediate of [-128, -1, 0, 1, 127]) {
      // For each condition: CMP RAX, imm8; a branch on its opposite; LEA RBX, [RBX + its bit].
      const steps = Array.from({ length: 16 }, (_, condition) => {
        const bit = Buffer.alloc(4);
        bit.writeUInt32LE(1 << condition);
        return Buffer.concat([bytes(`${prefix} 83 f8`), Buffer.of(immediate, 0x70 + (condition ^ 1), 7), bytes("48 8d 9b"), bit]);
      });
      for (const value of values) {
        for (const registers of run(Buffer.concat(steps).toString("hex"), (initial) => initial.set("rax", value))) {
          expect(registers.get("rbx"), `cmp ${value}, ${immediate}`).toBe(conditions(bits, value, BigInt(immediate)));
        }
      }
    }
  });

  // The quotient's low bits go to C1, C3 and C0, and C2 clear says that the remainder is complete.
  test.each([
    ["FPREM1", -1, "d9 f5", "bfff8000000000000000", 0x4000],
    ["FPREM", 2, "d9 f8", "40008000000000000000", 0x0200],
  ])("%s of 5 by 3 is %i", (_, __, code, result, conditionBits) => {
    const prepare = (registers: Registers) => {
      registers.st(0).set(bytes("4001a000000000000000").reverse());
      registers.st(1).set(bytes("4000c000000000000000").reverse());
      registers.bytes[AT.ftw] = 3;
      registers.bytes.writeUInt16LE(0x4700, AT.fsw);
    };
    for (const registers of run(code, prepare)) {
      expect(Buffer.from(registers.st(0)).reverse().toString("hex")).toBe(result);
      expect(registers.bytes.readUInt16LE(AT.fsw)).toBe(conditionBits);
    }
  });

  /** Runs code from a page that it may write. The page is mapped twice, 64 KiB apart. */
  function runWritable(processor: TestProcessor, code: string): Registers {
    const { registers } = plainCase(Buffer.of());
    for (const distance of [0n, 0x1_0000n]) processor.map(registers.rip + distance, FREE_MEMORY, PRESENT | WRITABLE | USER);
    processor.map(VIEWS[0] + BigInt(DATA), FREE_MEMORY + PAGE, PRESENT | WRITABLE | USER);
    processor.memory.write(FREE_MEMORY, bytes(code));
    const result = processor.run(registers);
    expect(result.vector).toBe(BREAKPOINT);
    expect(result.rip).toBe(VIEWS[0] + BigInt(CODE + bytes(code).length));
    return result;
  }

  describe.each([0, 5])("translated after %i runs,", (hotThreshold) => {
    const processor = new TestProcessor(engine, { hotThreshold });

    test.each([
      ["the same address", "02 00 00 00"],
      ["another mapping", "02 00 01 00"],
    ])("a store through %s rewrites a later instruction of the running block", (_, displacement) => {
      // mov ecx, 50; again: mov [rip + to the immediate], ecx; nop; add eax, 0; dec ecx; jnz again; int3
      const registers = runWritable(processor, `b9 32000000 89 0d ${displacement} 90 05 00000000 ff c9 75 f0 cc`);
      expect(registers.get("rax")).toBe((50n * 51n) / 2n);
    });

    test("a hot loop sees a store that rewrites it only once", () => {
      // mov ecx, 200; again: cmp ecx, 10; sete bl; movzx ebx, bl; shl ebx, 6; lea rdx, [rip + 0x48];
      // sub rdx, rbx; mov byte [rdx], 0xc8; inc eax, which that store makes dec eax; dec ecx; jnz again; int3
      const registers = runWritable(processor, "b9 c8000000 83f90a 0f94c3 0fb6db c1e306 488d15 47000000 4829da c602c8 ffc0 ffc9 75e1 cc");
      expect(registers.get("rax")).toBe(190n - 10n);
    });
  });

  test.each([
    ["stands still", () => 5],
    ["moves in steps of 16 ms", (reads: number) => Math.floor(reads / 500) * 16],
    ["jitters back and forth", (reads: number) => 100 + (reads % 7) * 0.1],
  ])("RDTSC rises from each read to the next while the host's clock %s", (_, clock) => {
    const processor = new TestProcessor(engine, { clock });
    processor.patience = 100_000;
    // mov ecx, 20000; again: rdtsc; shl rdx, 32; or rax, rdx; cmp rbx, rax; adc esi, 0; mov rbx, rax; dec ecx; jnz again
    const registers = runWritable(processor, "b9 204e0000 0f31 48c1e220 4809d0 4839c3 83d600 4889c3 ffc9 75ea cc");
    expect(registers.get("rsi")).toBe(20_000n);
  });
});
