// Runs a random program on the interpreter and on the JIT in step, and makes a failure small.

import { BLOCK, PAGE } from "../arena.ts";
import type { Row } from "../encoder.ts";
import { disassemble } from "../iced.ts";
import { Random } from "../random.ts";
import { FIELDS, FLAGS, type Registers } from "../registers.ts";
import { differingFields } from "../report.ts";
import { PRESENT, WRITABLE } from "../test-processor.ts";
import { integer, littleEndian } from "../values.ts";
import { generateProgram, type Program, Vocabulary } from "./generator.ts";
import * as at from "./layout.ts";
import { frameOf, World } from "./world.ts";

/** Checkpoints and faults in one run of a program. */
const STOPS = 40;
/** Without a threshold the JIT works as it does in a machine, and compiles in batches. */
const HOT_THRESHOLDS = [0, 1, 4, undefined];
const [BREAKPOINT, PAGE_FAULT] = [3, 14];

interface Failure {
  stop: number;
  start: Registers;
  expected: Registers;
  problems: string[];
}

export interface Totals {
  programs: number;
  checkpoints: number;
  faults: number;
  interrupts: number;
  /** By the JIT's engine. */
  translated: number;
  interpreted: number;
}

function memoryDifferences(reference: World, subject: World): string[] {
  const lines: string[] = [];
  if (reference.frames.equals(subject.frames)) return lines;
  for (const page of at.MAPPED_PAGES) {
    for (let offset = page; offset < page + PAGE; offset += BLOCK) {
      for (const frame of [frameOf(offset), frameOf(offset, true)]) {
        const [a, b] = [reference, subject].map(({ processor }) => processor.ram.toString("hex", frame, frame + BLOCK));
        if (a !== b) lines.push(`memory at ${(at.LOW_BASE + BigInt(offset)).toString(16)}: expected ${a}, got ${b}`);
      }
    }
  }
  return lines.length > 0 ? lines.slice(0, 6) : ["a frame that is not mapped was written"];
}

/** The JIT looks up several accesses at once. As on hardware, a page may so be marked accessed before an earlier access faults, but never dirty. */
function pageBitsAgree(expected: string, actual: string): boolean {
  return [...expected].every((bits, page) => bits === actual[page] || (bits === "0" && actual[page] === "1"));
}

/** One run of a program on both engines. Between stops it plays the operating system and the devices. */
class Run {
  readonly #program: Program;
  readonly #worlds: readonly [World, World];
  readonly #random: Random;
  /** A page whose rights have been taken away until the program faults on it. */
  #withheld: number | undefined;

  constructor(program: Program, worlds: readonly [World, World], seed: number) {
    this.#program = program;
    this.#worlds = worlds;
    this.#random = new Random(seed, "events");
  }

  compare(seed: number, totals?: Totals): Failure | undefined {
    const [reference, subject] = this.#worlds;
    let start = reference.load(this.#program, seed);
    subject.load(this.#program, seed);
    for (let stop = 0; stop < STOPS; stop++) {
      let expected: Registers;
      try {
        expected = reference.processor.run(start);
      } catch (error) {
        // A wild return can find a loop that has no guard.
        if (String(error).includes("ran for too long")) return undefined;
        throw error;
      }
      const problems = this.#differences(start, expected);
      if (problems.length > 0) return { stop, start, expected, problems };
      if (totals) totals[expected.vector === BREAKPOINT ? "checkpoints" : "faults"]++;
      start = this.#resume(expected);
      if (expected.vector === BREAKPOINT && this.#random.oneIn(3)) this.#disturb();
    }
    return undefined;
  }

  #differences(start: Registers, expected: Registers): string[] {
    const [reference, subject] = this.#worlds;
    try {
      const actual = subject.processor.run(start);
      const bits = [reference.pageBits(), subject.pageBits()];
      return [
        ...differingFields(expected, actual).map(
          (field) => `${field.name}: expected ${expected.format(field)}, got ${actual.format(field)}`,
        ),
        ...memoryDifferences(reference, subject),
        ...(pageBitsAgree(bits[0], bits[1]) ? [] : [`accessed and dirty bits: expected ${bits[0]}, got ${bits[1]}`]),
      ];
    } catch (error) {
      return [error instanceof WebAssembly.RuntimeError ? String(error.stack) : String(error)];
    }
  }

  #resume(stopped: Registers): Registers {
    const { bases, items, entries } = this.#program;
    const next = stopped.clone();
    next.flags &= ~FLAGS.rf;
    const offsetOf = (address: bigint) =>
      bases.map((base) => Number(address - base)).find((offset) => offset >= 0 && offset < 16 * PAGE) ?? -1;
    if (stopped.vector === PAGE_FAULT && (offsetOf(stopped.cr2) & -PAGE) === this.#withheld) {
      this.#giveBack();
      return next;
    }
    const offset = offsetOf(stopped.rip);
    const item = items.find(
      ({ offset: first, bytes }) => offset >= first && offset < first + bytes.length + (stopped.vector === BREAKPOINT ? 1 : 0),
    );
    if (stopped.vector === BREAKPOINT && item) return next;
    // Go on after the instruction that faulted, or else anywhere.
    const after = item && item !== items.at(-1) ? item.offset + item.bytes.length : this.#random.pick(entries);
    next.rip = this.#random.pick(bases) + BigInt(after);
    const stack = offsetOf(next.get("rsp"));
    if (stack < at.STACK + 256 || stack > at.STACK_END - 256) next.set("rsp", at.LOW_BASE + BigInt(at.STACK + PAGE));
    return next;
  }

  #giveBack(): void {
    for (const world of this.#worlds) if (this.#withheld !== undefined) world.map(this.#withheld, false, PRESENT | WRITABLE);
    this.#withheld = undefined;
  }

  #disturb(): void {
    const random = this.#random;
    // A guard that faulted half way would lose the fuel.
    const page = random.pick(at.MAPPED_PAGES.filter((each) => each !== at.FUEL));
    const [choice, other, value] = [random.below(3), random.oneIn(2), littleEndian(integer(random, 32), 4)];
    const site = random.pick(this.#program.immediates);
    if (choice < 2) this.#giveBack();
    if (choice === 0) this.#withheld = page;
    for (const world of this.#worlds) {
      if (choice === 0) world.map(page, false, other ? PRESENT : 0n);
      else if (choice === 1) world.map(page, other, PRESENT | WRITABLE);
      // A device writes into the code.
      else if (site !== undefined && world.holdsImmediate(site)) {
        value.forEach((byte, i) => world.processor.memory.writeU8(frameOf(site + i, other), byte));
      }
    }
  }
}

export class ProgramTester {
  readonly totals: Totals = { programs: 0, checkpoints: 0, faults: 0, interrupts: 0, translated: 0, interpreted: 0 };
  readonly #vocabulary: Vocabulary;
  readonly #reference = new World("interpreter", 0);
  readonly #subjects = new Map<number | undefined, World>();

  /** `only` limits the mnemonics that fill the blocks. */
  constructor(table: readonly Row[], only?: RegExp) {
    this.#vocabulary = new Vocabulary(table, only);
  }

  /** Returns a report if the engines disagree on the program of this seed. */
  test(seed: number): string | undefined {
    const program = generateProgram(new Random(seed, "program"), this.#vocabulary);
    const subject = this.#subject(seed);
    const before = subject.processor.counters;
    const failure = this.#run(program, seed, this.totals);
    const after = subject.processor.counters;
    this.totals.programs++;
    this.totals.interrupts += subject.interrupts;
    for (const name of ["translated", "interpreted"] as const) this.totals[name] += after[name] - before[name];
    return failure && this.#report(seed, ...this.#shrink(program, seed, failure));
  }

  #subject(seed: number): World {
    const threshold = HOT_THRESHOLDS[seed % HOT_THRESHOLDS.length];
    if (!this.#subjects.has(threshold)) this.#subjects.set(threshold, new World("jit", threshold));
    return this.#subjects.get(threshold)!;
  }

  #run(program: Program, seed: number, totals?: Totals): Failure | undefined {
    const failure = new Run(program, [this.#reference, this.#subject(seed)], seed).compare(seed, totals);
    // A trap may have left the module in any state.
    if (failure?.problems[0]!.includes("Error")) this.#subjects.clear();
    return failure;
  }

  /** Replaces ever smaller runs of instructions with NOPs, for as long as the engines still disagree. */
  #shrink(program: Program, seed: number, failure: Failure): [Program, Failure] {
    const deadline = performance.now() + 20_000;
    for (let size = Math.ceil(program.items.length / 2); size >= 1; size = size > 1 ? Math.ceil(size / 2) : 0) {
      for (let first = 0; first < program.items.length && performance.now() < deadline; first += size) {
        const doomed = program.items
          .slice(first, first + size)
          .filter(({ removable, bytes }) => removable && bytes.some((byte) => byte !== 0x90));
        if (doomed.length === 0) continue;
        const items = program.items.map((item) => (doomed.includes(item) ? { ...item, bytes: item.bytes.map(() => 0x90) } : item));
        const smaller = this.#run({ ...program, items }, seed);
        if (smaller) [program, failure] = [{ ...program, items }, smaller];
      }
    }
    return [program, failure];
  }

  #report(seed: number, program: Program, { stop, start, expected, problems }: Failure): string {
    const { bitness, supervisor, items, bases } = program;
    const listing = items.flatMap(({ offset, bytes, removable }) => {
      if (bytes.every((byte) => byte === 0x90)) return [];
      const address = at.LOW_BASE + BigInt(offset);
      if (!bytes.includes(0xcc) || removable) return disassemble(Uint8Array.from(bytes), bitness, address);
      return [`${address.toString(16)}  (a guard, with ${bytes[0] === 0xff ? "DEC" : "XCHG RCX and LOOP"})`];
    });
    const shown = FIELDS.filter(({ name }) => name.startsWith("r") || problems.some((line) => line.startsWith(`${name}:`)));
    return [
      `program ${seed}: the JIT differs from the interpreter at stop ${stop} (vector ${expected.vector} at ${expected.rip.toString(16)})`,
      `${bitness}-bit ${supervisor ? "supervisor" : "user"} code, also mapped at ${bases[1].toString(16)}, translated after ${HOT_THRESHOLDS[seed % HOT_THRESHOLDS.length] ?? "the usual number of"} runs. NOPs are left out.`,
      ...listing,
      `from: ${shown.map((field) => `${field.name}=${start.format(field).replace(/^0+(?=.)/, "")}`).join(" ")}`,
      ...problems.map((line) => `✗ ${line}`),
    ].join("\n  ");
  }
}
