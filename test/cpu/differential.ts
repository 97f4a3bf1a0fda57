// The differential test: random cases of each row of the instruction table, on the host and on our processor.

import { CODE_END, type Outcome, USER_DATA } from "./arena.ts";
import { buildCase, type InstructionCase } from "./case-builder.ts";
import { EmulatedArena } from "./emulated-arena.ts";
import { bitnessesOf, encodeRow, type Row, rowName } from "./encoder.ts";
import { forgiveKnownDifferences, hangsHost, hostIsOracle, undefinedFlags } from "./host-differences.ts";
import { usesX87 } from "./initial-state.ts";
import { hostHasSegments, noHost, runOnHost } from "./native/host-processor.ts";
import { Random } from "./random.ts";
import { FLAGS } from "./registers.ts";
import { describeCase, differences } from "./report.ts";
import { type Engine, TestProcessor } from "./test-processor.ts";

export interface Plan {
  seed: number;
  /** Cases for each row, on the interpreter. */
  cases: number;
  /** How many of those also run as translated code, which costs a compilation each. */
  translated: number;
}

export interface Result {
  cases: number;
  onHost: number;
  /** How many ran to their end without a fault. */
  completed: number;
  failures: { row: Row; engine: Engine; report: string }[];
}

interface Trial {
  row: Row;
  index: number;
  testCase: InstructionCase;
  onHost: boolean;
}

/** Their results change from one run to the next. */
const UNREPEATABLE = /^rd(tscp?|rand|seed)$/;
const BATCH = 4000;

export function instructionTable(): Row[] {
  return new TestProcessor("interpreter").cpu.forms().filter(({ encoding }) => encoding !== "");
}

const { cf, pf, zf, sf, of } = FLAGS;
const FLAGS_OF_CONDITION = [of, cf, zf, cf | zf, sf, pf, sf | of, zf | sf | of];

/** Flags are computed lazily, in one way for a whole RFLAGS and in others for a condition. So ask for one. */
function appendConditional(random: Random, testCase: InstructionCase): void {
  const { instruction, patches, registers } = testCase;
  const code = patches[0]!;
  const condition = random.below(16);
  if (!instruction.writesFlags || instruction.flow !== "Next" || registers.flags & FLAGS.tf) return;
  if (undefinedFlags(testCase) & FLAGS_OF_CONDITION[condition >> 1]! || code.offset + code.bytes.length + 4 > CODE_END) return;
  // A branch over one INT3, SETcc BL, or CMOVcc of EAX to EBX.
  const user = random.pick([
    [0x70 + condition, 1],
    [0x70 + condition, 1],
    [0x0f, 0x90 + condition, 0xc3],
    [0x0f, 0x40 + condition, 0xd8],
  ]);
  const undefinedResult = /^sh[lr]d$/.test(instruction.mnemonic) && user.length > 2;
  if (!undefinedResult) code.bytes = Uint8Array.from([...code.bytes, ...user]);
}

/** Whether a case needs no descriptor but those of a 64-bit process. */
function isFlat({ bitness, instruction }: InstructionCase): boolean {
  return bitness === 64 && !/^(Mov_Sreg|Pop._.S|L[sfg]s_|Lar|Lsl|Ver[rw]|Retf|Iret)|_m16\d\d/.test(instruction.code);
}

function makeTrial(row: Row, seed: number, index: number): Trial {
  const random = new Random(seed, index, row.encoding, row.operands);
  const bitness = random.pick(bitnessesOf(row));
  // Only now and then spend a case on an instance for which the host is no oracle.
  let patience = random.oneIn(8) ? 0 : 4;
  const encoded = encodeRow(random, row, bitness, (each) => patience-- <= 0 || hostIsOracle(each, bitness));
  const testCase = buildCase(random, bitness, encoded.bytes, encoded.instruction);
  if (random.oneIn(2)) appendConditional(random, testCase);
  const onHost = !noHost && hostIsOracle(encoded, bitness) && !hangsHost(testCase) && (hostHasSegments || isFlat(testCase));
  if (onHost && !hostHasSegments) for (const name of ["ds", "es"] as const) testCase.registers.setSelector(name, USER_DATA);
  return { row, index, testCase, onHost };
}

function relevantRegisters({ instruction, bitness }: InstructionCase, expected: Outcome): (name: string) => boolean {
  const general = "rax rcx rdx rbx rsp rbp rsi rdi r8 r9 r10 r11 r12 r13 r14 r15".split(" ");
  const names = new Set(["rflags", ...instruction.memory.flatMap(({ segment }) => [segment, `${segment}.base`])]);
  for (const { file, number } of instruction.registers) names.add(file === "gpr" ? general[number]! : `${file}${number}`);
  for (const { file, number } of instruction.registers) if (file === "xmm") names.add(`ymm${number}h`);
  const files = instruction.registers.map(({ file }) => file);
  const x87 = usesX87(instruction) || files.includes("mm");
  if (x87) for (const name of ["fcw", "fsw", "ftw"]) names.add(name);
  if (files.includes("xmm") || expected.registers.vector === 19) names.add("mxcsr");
  if (bitness !== 64) names.add("cs").add("ss");
  return (name) => names.has(name) || (files.includes("mm") && name.startsWith("st"));
}

export class Differential {
  readonly #arenas = new Map<Engine, EmulatedArena>();

  run(rows: readonly Row[], plan: Plan): Result {
    const result: Result = { cases: 0, onHost: 0, completed: 0, failures: [] };
    let batch: Trial[] = [];
    for (const row of rows) {
      for (let index = 0; index < plan.cases; index++) {
        if (batch.push(makeTrial(row, plan.seed, index)) < BATCH) continue;
        this.#runBatch(batch, plan, result);
        batch = [];
      }
    }
    this.#runBatch(batch, plan, result);
    return result;
  }

  #runBatch(trials: Trial[], plan: Plan, result: Result): void {
    const native = trials.filter(({ onHost }) => onHost).map(({ testCase }) => testCase);
    const hostOutcomes = (native.length > 0 ? runOnHost(native) : []).reverse();
    for (const trial of trials) {
      const { row, index, testCase, onHost } = trial;
      let expected = onHost ? hostOutcomes.pop() : undefined;
      for (const engine of index < plan.translated ? (["interpreter", "jit"] as const) : (["interpreter"] as const)) {
        const { reference, problems } = this.#check(trial, engine, expected);
        expected = reference;
        if (problems.length === 0) continue;
        const title = `${rowName(row)}, seed ${plan.seed}, case ${index}: the ${engine} differs from ${onHost ? "the host" : "the interpreter's first run"}`;
        const details = describeCase(testCase, expected, expected ? relevantRegisters(testCase, expected) : () => true);
        result.failures.push({ row, engine, report: [title, ...details, ...problems.map((line) => `✗ ${line}`)].join("\n  ") });
        break;
      }
      result.cases++;
      if (onHost) result.onHost++;
      if (expected && expected.registers.rip !== testCase.registers.rip) result.completed++;
    }
  }

  /** Without a reference, the first outcome becomes it. */
  #check({ testCase, onHost }: Trial, engine: Engine, reference?: Outcome): { reference?: Outcome; problems: string[] } {
    const arena = this.#arenas.get(engine) ?? new EmulatedArena(engine);
    this.#arenas.set(engine, arena);
    try {
      for (const outcome of arena.run(testCase, engine === "jit" ? 3 : 2)) {
        reference ??= outcome;
        if (onHost) forgiveKnownDifferences(testCase, reference, outcome);
        const problems = differences(testCase, reference, outcome);
        if (problems.length > 0 && !UNREPEATABLE.test(testCase.instruction.mnemonic)) return { reference, problems };
      }
      return { reference, problems: [] };
    } catch (error) {
      // A trap may have left the module in any state.
      this.#arenas.delete(engine);
      return { reference, problems: [error instanceof WebAssembly.RuntimeError ? String(error.stack) : String(error)] };
    }
  }
}

/** The first failures of each mnemonic, and how many each has. */
export function summarize({ failures }: Result, shown = 1): string {
  const byMnemonic = new Map<string, string[]>();
  for (const { row, report } of failures) {
    if (!byMnemonic.has(row.mnemonic)) byMnemonic.set(row.mnemonic, []);
    byMnemonic.get(row.mnemonic)!.push(report);
  }
  const counts = [...byMnemonic].map(([mnemonic, reports]) => `${mnemonic} ${reports.length}`).join(", ");
  return [...[...byMnemonic.values()].flatMap((reports) => reports.slice(0, shown)), ...(counts ? [`failures: ${counts}`] : [])].join("\n");
}
