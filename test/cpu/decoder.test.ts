import { describe, expect, test } from "vitest";
import { RAM_BASE } from "../../src/abi/memory.ts";
import type { CpuModel } from "../../src/hv/cpu-model.ts";
import { type Bitness, CODE, DATA, LOCAL, PAGE, plainCase, VIEWS } from "./arena.ts";
import { EmulatedArena } from "./emulated-arena.ts";
import { isVex } from "./encoder.ts";
import { disassemble, judge, type Verdict } from "./iced.ts";
import { Random } from "./random.ts";
import { describeCase, differences } from "./report.ts";

const [INVALID_OPCODE, GENERAL_PROTECTION] = [6, 13];
const SCRATCH = 0x3f_0000;

const arenas = { v2: new EmulatedArena("interpreter", { model: "v2" }), v3: new EmulatedArena("interpreter", { model: "v3" }) };
const tables = { v2: arenas.v2.processor.cpu.forms(), v3: arenas.v3.processor.cpu.forms() };

function caseOf(bytes: Uint8Array, bitness: Bitness) {
  const testCase = plainCase(bytes, bitness === 64 ? 64 : 32);
  if (bitness === 16) {
    testCase.registers.setSelector("cs", LOCAL.code16);
    testCase.registers.rip = BigInt(CODE);
  }
  return { ...testCase, bitness };
}

function cpuidBit(model: CpuModel, leaf: number, register: "rax" | "rbx" | "rcx" | "rdx", bit: number, index = 0) {
  const testCase = plainCase(Uint8Array.of(0x0f, 0xa2));
  testCase.registers.set("rax", BigInt(leaf));
  testCase.registers.set("rcx", BigInt(index));
  return ((arenas[model].run(testCase)[0]!.registers.get(register) >> BigInt(bit)) & 1n) === 1n;
}

const EXTENDED = 0x8000_0001;
/** Where CPUID tells of each of iced's features. Those that are not here must be absent. */
// oxfmt-ignore
const CPUID_BITS = {
  FPU: [1, "rdx", 0], FPU287: [1, "rdx", 0], FPU387: [1, "rdx", 0], TSC: [1, "rdx", 4], MSR: [1, "rdx", 5], CX8: [1, "rdx", 8],
  SEP: [1, "rdx", 11], CMOV: [1, "rdx", 15], CLFSH: [1, "rdx", 19], MMX: [1, "rdx", 23], FXSR: [1, "rdx", 24],
  SSE: [1, "rdx", 25], SSE2: [1, "rdx", 26], SSE3: [1, "rcx", 0], PCLMULQDQ: [1, "rcx", 1], MONITOR: [1, "rcx", 3],
  SSSE3: [1, "rcx", 9], FMA: [1, "rcx", 12], CMPXCHG16B: [1, "rcx", 13], SSE4_1: [1, "rcx", 19], SSE4_2: [1, "rcx", 20],
  MOVBE: [1, "rcx", 22], POPCNT: [1, "rcx", 23], AES: [1, "rcx", 25], XSAVE: [1, "rcx", 26], AVX: [1, "rcx", 28],
  RDRAND: [1, "rcx", 30], FSGSBASE: [7, "rbx", 0], BMI1: [7, "rbx", 3], AVX2: [7, "rbx", 5], BMI2: [7, "rbx", 8],
  INVPCID: [7, "rbx", 10], RDSEED: [7, "rbx", 18], ADX: [7, "rbx", 19], SMAP: [7, "rbx", 20], CLFLUSHOPT: [7, "rbx", 23],
  CLWB: [7, "rbx", 24], SHA: [7, "rbx", 29], RDPID: [7, "rcx", 22], LZCNT: [EXTENDED, "rcx", 5],
  PREFETCHW: [EXTENDED, "rcx", 8], SYSCALL: [EXTENDED, "rdx", 11], RDTSCP: [EXTENDED, "rdx", 27], X64: [EXTENDED, "rdx", 29],
  F16C: [1, "rcx", 29], XSAVEOPT: [0xd, "rax", 0, 1], XSAVEC: [0xd, "rax", 1, 1],
};
const featuresOf = (model: CpuModel) => new Set(Object.keys(CPUID_BITS).filter((name) => cpuidBit(model, ...CPUID_BITS[name])));
const advertised = { v2: featuresOf("v2"), v3: featuresOf("v3") };
const isPresent = (model: CpuModel, feature: string) =>
  advertised[model].has(feature) || /^(INTEL\d+|CPUID|RDPMC|PAUSE|MULTIBYTENOP)$/.test(feature);

/** A processor without the extension ignores the prefix, or takes the opcode for a NOP. */
const HAS_OLDER_MEANING = /^(tzcnt|lzcnt|wbnoinvd|endbr..|rdssp.|cldemote|prefetch.*|bnd.*)$/;
const UNDEFINED_ON_PURPOSE = /^ud[012]$/;

function exists(model: CpuModel, verdict: Verdict | undefined, bitness: Bitness): boolean {
  if (!verdict || UNDEFINED_ON_PURPOSE.test(verdict.mnemonic)) return false;
  // iced knows both vendors, and every model. Only AMD has SYSCALL in all modes; few allow PREFETCHW of a register.
  if ((bitness !== 64 && /^sys(call|ret)/.test(verdict.mnemonic)) || verdict.code.endsWith("_0F0D")) return false;
  return (
    verdict.features.every((feature) => isPresent(model, feature)) ||
    HAS_OLDER_MEANING.test(verdict.mnemonic) ||
    verdict.mnemonic === "vmcall"
  );
}

function examine(model: CpuModel, bytes: Uint8Array, bitness: Bitness) {
  const { cpu, ram } = arenas[model].processor;
  ram.set(bytes, SCRATCH);
  const result = cpu.exports.examine(RAM_BASE + SCRATCH, bitness / 8);
  return { row: tables[model][result >> 8]!, length: result & 0xff };
}

function disagreement(model: CpuModel, bytes: Uint8Array, bitness: Bitness): string | undefined {
  const verdict = judge(bytes, bitness);
  const { row, length } = examine(model, bytes, bitness);
  if (verdict && exists(model, verdict, bitness)) {
    if (row.encoding === "") return `${verdict.code} is not decoded`;
    const needs = verdict.features.filter((feature) => !isPresent("v2", feature)).sort();
    const declared = /cpuid=(\S+)/.exec(row.attributes)?.[1].split("+").sort() ?? [];
    if (declared.join() !== needs.join() && !HAS_OLDER_MEANING.test(verdict.mnemonic) && verdict.mnemonic !== "vmcall") {
      return `${verdict.code} needs ${needs}, and its row has ${declared}`;
    }
    if (isVex(row) && verdict.mnemonic.replace("64", "") !== row.mnemonic) return `${verdict.code} is decoded as ${row.mnemonic}`;
    return length === verdict.length ? undefined : `${verdict.code} has ${verdict.length} bytes, not ${length}`;
  }
  if (row.encoding === "") return undefined;
  // A handler may be the one to refuse it, as for a control register that does not exist.
  const { registers } = arenas[model].run(caseOf(bytes.subarray(0, length), bitness))[0]!;
  return registers.vector === INVALID_OPCODE
    ? undefined
    : `${verdict?.code ?? "an invalid instruction"} runs as ${row.mnemonic} [${row.encoding}]`;
}

function* opcodes(): Generator<number[]> {
  for (const escape of [[], [0x0f], [0x0f, 0x38], [0x0f, 0x3a]]) for (let opcode = 0; opcode < 256; opcode++) yield [...escape, opcode];
}

/** Each opcode with each W, L and mandatory prefix, and both with and without a register in vvvv. */
function* vexOpcodes(random: Random): Generator<number[]> {
  for (let opcode = 0x100; opcode < 0x400; opcode++) {
    for (let fields = 0; fields < 32; fields++) {
      const register = fields & 16 ? random.below(15) : 15;
      yield [
        0xc4,
        (random.pick([7, 7, 7, 6, random.below(8)]) << 5) | (opcode >> 8),
        ((fields & 8) << 4) | (register << 3) | (fields & 7),
        opcode & 0xff,
      ];
    }
  }
}

const PREFIXES = [0x66, 0x67, 0xf0, 0xf2, 0xf3, 0x26, 0x2e, 0x36, 0x3e, 0x64, 0x65];

const MODES = [
  [16, "v3"],
  [32, "v3"],
  [64, "v3"],
  [32, "v2"],
  [64, "v2"],
] as const;

describe.each(MODES)("%i-bit code on %s", (bitness, model) => {
  const arena = arenas[model];

  test("has the lengths and the validity that iced-x86 gives it, with the features that CPUID advertises", () => {
    const random = new Random("decoder", bitness);
    const found = new Map<string, string>();
    const check = (start: number[]) => {
      const bytes = random.fill(new Uint8Array(20));
      bytes.set(start);
      const problem = disagreement(model, bytes, bitness);
      if (problem && !found.has(problem)) found.set(problem, Buffer.from(bytes).toString("hex"));
    };
    for (const opcode of opcodes()) {
      // These have a meaning of their own for each ModRM byte.
      const whole = /^(21[6-9]|22[0-3]|15,(1|30|174|199))$/.test(opcode.join());
      for (const prefix of [[], [0x66], [0xf2], [0xf3]]) {
        for (let reg = 0; reg < 8; reg++) {
          const rex = bitness === 64 && random.oneIn(2) ? [0x40 + random.below(16)] : [];
          check([...prefix, ...rex, ...opcode, (random.below(3) << 6) | (reg << 3) | random.below(8)]);
          for (const rm of whole ? [0, 1, 2, 3, 4, 5, 6, 7] : [random.below(8)])
            check([...prefix, ...rex, ...opcode, 0xc0 | (reg << 3) | rm]);
        }
      }
      for (let i = 0; i < 16; i++) {
        const prefixes = Array.from({ length: random.below(5) }, () =>
          bitness === 64 && random.oneIn(4) ? 0x40 + random.below(16) : random.pick(PREFIXES),
        );
        check([...prefixes, ...opcode]);
      }
    }
    for (const start of vexOpcodes(random)) {
      for (const mod of [random.below(3), 3]) {
        const groups = /^1,(11[3-5]|174)|^2,243/.test([start[1] & 0x1f, start[3]].join());
        for (const reg of groups ? [0, 1, 2, 3, 4, 5, 6, 7] : [random.below(8)])
          check([...start, (mod << 6) | (reg << 3) | random.pick([4, random.below(8)])]);
      }
    }
    expect([...found].map(([problem, bytes]) => `${problem}: ${bytes}`)).toEqual([]);
  });

  test("may have 15 bytes in an instruction, and raises #GP for 16", () => {
    const padded = (length: number) =>
      caseOf(
        Uint8Array.from({ length }, (_, i) => (i < length - 2 ? 0x3e : 0xb0)),
        bitness,
      );
    expect(arena.run(padded(15))[0]!.registers.get("rax")).toBe(0xb0n);
    expect(arena.run(padded(16))[0]!.registers.vector).toBe(GENERAL_PROTECTION);
  });

  test("either runs or faults whatever its bytes are, alike on both engines", () => {
    const random = new Random("bytes", bitness);
    const jit = new EmulatedArena("jit", { model });
    const all = [...opcodes()].filter((opcode) => opcode.length < 3 || opcode[2]! < 0x64);
    for (let i = 0; i < 400; i++) {
      const bytes = random.fill(new Uint8Array(15));
      bytes.set([...(random.oneIn(2) ? [random.pick(PREFIXES)] : []), ...random.pick(all)]);
      const verdict = judge(bytes, bitness);
      // A jump could find itself, and the others never give the same answer twice.
      if (/^(j|loop|call|rd(tsc|rand|seed))/.test(verdict?.mnemonic ?? "")) continue;
      const testCase = caseOf(bytes.subarray(0, verdict?.length), bitness);
      for (let register = 0; register < 8; register++) testCase.registers.set(register, VIEWS[0] + BigInt(DATA + PAGE + 64 * register));
      const [expected] = arena.run(testCase);
      if (!exists(model, verdict, bitness)) expect(expected!.registers.vector, disassemble(bytes, bitness, 0n)[0]).toBe(INVALID_OPCODE);
      for (const actual of jit.run(testCase, 2)) {
        const problems = differences(testCase, expected!, actual);
        expect(problems, problems.length > 0 ? describeCase(testCase, expected, () => false).join("\n") : "").toEqual([]);
      }
    }
  });
});
