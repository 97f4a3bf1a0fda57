// Runs one floating-point form on every pair from a table of operands, in a loop that keeps a digest of the
// results. That is a thousand times quicker for each pair than a case of its own, and the loop gets hot,
// so the JIT's guards meet the values on both sides of them.

import { type Case, DATA, type Outcome, PAGE, plainCase, VIEWS } from "./arena.ts";
import { EmulatedArena } from "./emulated-arena.ts";
import { isVex, type Row, rowName, vexOpcode } from "./encoder.ts";
import { hostFeatures, hostIsIntel, noHost, runOnHost } from "./native/host-processor.ts";
import { Random } from "./random.ts";
import { differences } from "./report.ts";
import { ENGINES } from "./test-processor.ts";
import { littleEndian, Palette, VALUE_SIZES, type ValueKind } from "./values.ts";

/** Their last bits belong to the model, so their digests cannot agree. */
const APPROXIMATE = /^(v?rcp|v?rsqrt|f2xm1|fyl2x|fpa?tan|fsin|fcos)/;
const SSE_FLOAT = /^v?((sqrt|add|sub|mul|div|min|max|cmp|round|hadd|hsub|addsub|dp|u?comi|fn?m.*\d)[ps][sd]|cvt.*)$/;
const X87_COMPUTES = /^f(i?(add|mul|sub|div|com|ld|st)[a-z]*|ucom.*|tst|sqrt|rndint|scale|xtract|prem1?|bstp|xch|chs|abs)$/;

const isX87 = (row: Row): boolean => /^D[8-F]/.test(row.encoding);

export function sweepable(row: Row): boolean {
  if (APPROXIMATE.test(row.mnemonic) || /\b[PQ]q/.test(row.operands) || /^fld(cw|env)/.test(row.mnemonic)) return false;
  return (isX87(row) ? X87_COMPUTES : SSE_FLOAT).test(row.mnemonic);
}

const hostRuns = (row: Row): boolean => !noHost && (!isVex(row) || hostFeatures.has("fma"));

/** A digest can forgive nothing, so the forms in which the vendors differ need one of AMD's processors. */
function hostIsOracle(row: Row): boolean {
  return hostRuns(row) && !(hostIsIntel && (isX87(row) || row.mnemonic.includes("dpp")));
}

const hex = (text: string): number[] => [...Buffer.from(text.replaceAll(" ", ""), "hex")];

// R8 and RSI point at the two operands, RBX at the control word, and RDI at six quadwords for the results.
/** LDMXCSR; the operands to XMM0 and XMM1, and to RAX and RCX; CMP. */
const BEFORE_SSE = hex("0fae13 410f1000 0f100e 498b00 488b0e 39c8");
/** Stores XMM0, RAX, MXCSR and RFLAGS. */
const AFTER_SSE = hex("0f1107 48894710 0fae5f20 9c 8f4728");
/** The operands, with those after them, to YMM0 and YMM1. */
const BEFORE_AVX = hex("c4c17c1000 c5fc100e");
/** YMM2 gets another operand, or the rounded product of those two, which a fused sum then nearly cancels. */
const THIRD_OPERANDS = { other: hex("c5fc105610"), f32: hex("c5fc59d1"), f64: hex("c5fd59d1") };
/** Stores the upper half of YMM0. */
const AFTER_AVX = hex("c4e37d19473001");
/** FNINIT; FLDCW; the operands to ST(1) and ST(0); CMP. */
const BEFORE_X87 = hex("dbe3 d92b db2e 41db28 39c0");
/** Stores the status word, the top two registers and RFLAGS. */
const AFTER_X87 = hex("dd7f20 dbe2 db3f dbe2 db7f10 9c 8f4728");
/** For each quadword of results and the two that x87 stores go to: add it to RBP, multiply by R12 and rotate. */
const DIGEST = [0, 8, 16, 24, 32, 40, 48, 56].flatMap((offset) => [...hex("48036f"), offset, ...hex("490fafec 48c1c51d")]);

function jumpIfBelow(body: number[]): number[] {
  return [...body, 0x0f, 0x82, ...littleEndian(BigInt(-body.length - 6), 4)];
}

/** With YMM2 as its further source. One whose destination may be memory goes from YMM1 to XMM0. */
function encodeVex(random: Random, row: Row): number[] {
  const fields = { extensions: 0, register: row.operands.includes("H") ? 2 : 0, wide: false, long: false, short: true };
  const modrm = row.operands.startsWith("W") ? 0xc8 : random.pick([0xc1, 0x06]);
  return [...vexOpcode(row, fields), modrm, ...(row.operands.endsWith("Ib") ? [random.below(256)] : [])];
}

/** The instruction, with registers 0 and 1, or with the second operand's memory. */
function encode(random: Random, row: Row): number[] {
  if (isVex(row)) return encodeVex(random, row);
  const words = row.encoding.split(" ").filter((word) => word !== "NP" && word !== "W0");
  if (words.at(-1) === "W1") words.splice(1, 0, words.pop() && "48");
  const bytes = words.flatMap((word) => {
    if (!word.startsWith("/")) return parseInt(word, 16) + Number(word.endsWith("+r"));
    return /st/.test(row.mnemonic) ? [0x47 | (Number(word[1]) << 3), 48] : 0x06 | (Number(word[1]) << 3);
  });
  if (isX87(row)) return bytes;
  const control = random.below(row.mnemonic.startsWith("cmp") ? 8 : 256);
  return [...bytes, random.pick([0xc1, 0x06]), ...(row.operands.endsWith("Ib") ? [control] : [])];
}

function kindsOf(row: Row): ValueKind[] {
  if (isX87(row)) {
    const bits = { Mw: 16, Md: 32, Mq: 64 }[row.operands];
    return bits && !/st/.test(row.mnemonic) ? ["f80", `${row.mnemonic.startsWith("fi") ? "i" : "f"}${bits}` as ValueKind] : ["f80"];
  }
  const source = /^v?cvtt?(..)2/.exec(row.mnemonic)?.[1] ?? row.mnemonic.slice(-2);
  return [source === "si" ? "i64" : source === "dq" ? "i32" : source === "ph" ? "i16" : source.endsWith("s") ? "f32" : "f64"];
}

/** One odd lane sends a whole vector the slow way, so many entries have the same number in every lane. */
function operandTable(random: Random, row: Row, entries: number): Buffer {
  const palette = new Palette(random);
  const table = Buffer.alloc(entries * 16);
  for (let at = 0; at < table.length; at += 16) {
    const kind = random.pick(kindsOf(row));
    const entry = palette.fill(table.subarray(at, at + 16), kind);
    if (kind !== "f80" && random.oneIn(2)) entry.fill(Buffer.from(entry.subarray(0, VALUE_SIZES[kind])));
  }
  return table;
}

const cancels = (row: Row, round: number): boolean => row.mnemonic.includes("132") && round % 3 < 2;

function controlWord(random: Random, row: Row, round: number): number {
  if (isX87(row))
    return round === 0
      ? 0x37f
      : (random.u32() & 0xc00) | random.pick([0, 0x200, 0x300, 0x300]) | (random.oneIn(3) ? random.below(64) : 0x3f);
  // Inexact already, as in most programs; then still exact; then any rounding, FTZ and DAZ.
  return [0x1fa0, 0x1f80][round] ?? 0x1f80 | (random.u32() & 0xe060);
}

interface Sweep {
  /** What comes before the loads of the operands that every vector form has. */
  setUp: number[];
  instruction: number[];
  control: number;
  table: Buffer;
}

const CONTROL = DATA + 2 * PAGE - 512;
const RESULTS = CONTROL + 16;

/** For the first operands from `firsts[0]` up to `firsts[1]`, and likewise the second ones. */
function sweepCase(row: Row, { setUp, instruction, control, table }: Sweep, firsts: number[], seconds: number[]): Case {
  const [before, after] = isX87(row) ? [BEFORE_X87, AFTER_X87] : [BEFORE_SSE, isVex(row) ? [...AFTER_AVX, ...AFTER_SSE] : AFTER_SSE];
  // ADD RSI, 16; CMP RSI, R10.
  const inner = jumpIfBelow([...setUp, ...before, ...instruction, ...after, ...DIGEST, ...hex("4883c610 4c39d6")]);
  // MOV RSI, R9. After the loop, the digest goes a page above the first operand; ADD R8, 16; CMP R8, R11.
  const testCase = plainCase(Uint8Array.from(jumpIfBelow([...hex("4c89ce"), ...inner, ...hex("4989a800100000 31ed 4983c010 4d39d8")])));
  const [r8, r11, r9, r10] = [...firsts, ...seconds].map((index) => DATA + index * 16);
  for (const [name, offset] of Object.entries({ r8, r9, r10, r11, rbx: CONTROL, rdi: RESULTS, rsp: DATA + 2 * PAGE })) {
    testCase.registers.set(name as "r8", VIEWS[0] + BigInt(offset!));
  }
  testCase.registers.set("r12", 0x9e37_79b9_7f4a_7c15n);
  testCase.patches.push({ offset: DATA, bytes: table }, { offset: CONTROL, bytes: littleEndian(BigInt(control), 4) });
  return testCase;
}

export interface SweepPlan {
  seed: number;
  /** How many tables each row gets, each with its own control word. */
  rounds: number;
  /** The size of a table, up to 200. */
  entries: number;
}

export class FloatSweep {
  readonly #arenas = ENGINES.map((engine) => new EmulatedArena(engine));
  /** As on an engine that has no fused instruction. */
  readonly #unfused = new EmulatedArena("jit", { relaxedSimd: false });

  /** A report for each row that disagrees with the host, or without one, with the interpreter. */
  run(rows: readonly Row[], { seed, rounds, entries }: SweepPlan): string[] {
    const trials = rows.flatMap((row) => {
      const random = new Random(seed, row.encoding);
      return Array.from({ length: rounds }, (_, round) => {
        const sweep = {
          setUp: isVex(row) ? [...BEFORE_AVX, ...THIRD_OPERANDS[cancels(row, round) ? kindsOf(row)[0] : "other"]] : [],
          instruction: encode(random, row),
          control: controlWord(random, row, round),
          table: operandTable(random, row, entries),
        };
        return { row, sweep, testCase: sweepCase(row, sweep, [0, entries], [0, entries]) };
      });
    });
    const onHost = noHost ? [] : runOnHost(trials.map(({ testCase }) => testCase));
    const failed = trials.filter(
      ({ row, testCase }, i) => this.#compare(row, testCase, hostIsOracle(row) ? onHost[i] : undefined).length > 0,
    );
    return [...new Map(failed.map(({ row, sweep }) => [row, sweep]))].map(([row, sweep]) => this.#explain(row, sweep, entries));
  }

  #compareOne(row: Row, testCase: Case): string[] {
    return this.#compare(row, testCase, hostIsOracle(row) ? runOnHost([testCase])[0] : undefined);
  }

  #compare(row: Row, testCase: Case, expected: Outcome | undefined): string[] {
    for (const arena of row.attributes.includes("FMA") ? [...this.#arenas, this.#unfused] : this.#arenas) {
      const outcome = arena.run(testCase, arena.processor.engine === "jit" ? 2 : 1).at(-1)!;
      expected ??= outcome;
      if (expected.registers.vector !== 3) return [`the loop stopped at exception ${expected.registers.vector}`];
      const problems = differences(testCase, expected, outcome);
      if (problems.length > 0) return [`on the ${arena.processor.engine}`, ...problems];
    }
    return [];
  }

  /** Halves the ranges of operands until one pair is left. */
  #explain(row: Row, sweep: Sweep, entries: number): string {
    const ranges = [
      [0, entries],
      [0, entries],
    ] as [number[], number[]];
    for (const range of ranges) {
      while (range[1]! - range[0]! > 1) {
        const [start, end] = range as [number, number];
        range[1] = (start + end) >> 1;
        if (this.#compareOne(row, sweepCase(row, sweep, ...ranges)).length === 0) range.splice(0, 2, range[1], end);
      }
    }
    const operands = ranges.map(([index]) =>
      Buffer.from(sweep.table.subarray(index! * 16, index! * 16 + (isX87(row) ? 10 : 16)))
        .reverse()
        .toString("hex"),
    );
    const title = `${rowName(row)} as ${Buffer.from(sweep.instruction).toString("hex")}, under ${sweep.control.toString(16)}, of ${operands.join(" and ")}`;
    return [title, ...this.#compareOne(row, sweepCase(row, sweep, ...ranges))].join("\n  ");
  }
}
