// Makes random programs of many blocks, out of the rows of the instruction table.
//
// A program never ends. Every cycle in it passes a guard that counts fuel down, and stops at a checkpoint
// (INT3) when that runs out. The runner compares the engines there, and at each fault.

import { PAGE } from "../arena.ts";
import { bitnessesOf, type Encoded, encodeRow, type Row } from "../encoder.ts";
import { analyze, type MemoryUse } from "../iced.ts";
import type { Random } from "../random.ts";
import { integer, littleEndian } from "../values.ts";
import {
  CODE,
  CODE_END,
  DATA,
  DATA_END,
  FS_BASE,
  FUEL,
  GS_BASE,
  LOW_BASE,
  type Shape,
  SWAP_CODE_VECTOR,
  SWAP_DATA_VECTOR,
} from "./layout.ts";

/** A few instructions that belong together. */
export interface Item {
  bytes: number[];
  /** In the image. */
  offset: number;
  /** Whether NOPs may replace it when a failure is made smaller. */
  removable: boolean;
  /** Fills in what depends on where other items are. */
  link?: (item: Item) => void;
}

export interface Program extends Shape {
  items: Item[];
  /** Places where execution may start. */
  entries: number[];
  /** 32-bit immediates that may be given any value. */
  immediates: number[];
}

const [RCX, RSP, RBP] = [1, 4, 5];
const COMMON = /^(mov|movzx|movsx|movsxd|lea|add|sub|adc|sbb|and|or|xor|cmp|test|inc|dec|neg|not|shl|shr|sar|imul|setcc|cmovcc|push|pop)$/;
const FLAG_USERS = /^(adc|sbb|setcc|cmovcc|lahf|pushf|rcl|rcr|inc|dec|cmc)$/;
/** They would leave the program's world, or its stack. */
const UNSUITABLE =
  /^(enter|leave|popa|popf|bound|ud.|int.*|l[defgs]s|rd.*|wr.*|cpuid|x(save|rstor|.etbv).*|fxrstor|frstor|fldenv|v?ldmxcsr|fldcw|.*gather.*)$/;

export class Vocabulary {
  /** Each is a list of mnemonics with their rows, or those with many rows would crowd out the rest. */
  readonly #groups: Row[][][];

  constructor(table: readonly Row[], only = /./) {
    const rows = table.filter(
      ({ mnemonic, operands, attributes }) =>
        !/ends|system/.test(attributes) && !UNSUITABLE.test(mnemonic) && !/\bS[a-z]?\b/.test(operands) && only.test(mnemonic),
    );
    const vector = (row: Row) => /\b[VWUPQN][a-z]?\b/.test(row.operands);
    const x87 = (row: Row) => /^D[8-F]/.test(row.encoding);
    const integers = rows.filter((row) => !vector(row) && !x87(row));
    const common = integers.filter(({ mnemonic }) => COMMON.test(mnemonic));
    const flagUsers = integers.filter(({ mnemonic }) => FLAG_USERS.test(mnemonic));
    this.#groups = [common, common, common, integers, flagUsers, rows.filter(vector), rows.filter(x87)]
      .filter((group) => group.length > 0)
      .map((group) => [...new Set(group.map((row) => row.mnemonic))].map((mnemonic) => group.filter((row) => row.mnemonic === mnemonic)));
  }

  /** Each program has its own mix, so that rare forms meet each other. */
  mix(random: Random, bitness: 32 | 64): Row[] {
    const groups = [this.#groups[0]!, ...this.#groups.filter(() => random.oneIn(2))];
    const rows = Array.from({ length: 200 }, () => random.pick(random.pick(random.pick(groups))));
    return rows.filter((row) => bitnessesOf(row).includes(bitness)).slice(0, random.between(8, 80));
  }
}

const bytesOf = (value: number | bigint, size: number) => [...littleEndian(BigInt(value), size)];

function patch(item: Item, at: number, value: number | bigint, size: number): void {
  item.bytes.splice(at < 0 ? item.bytes.length + at : at, size, ...bytesOf(value, size));
}

class Generator {
  readonly #random: Random;
  readonly #shape: Shape;
  readonly #rows: Row[];
  readonly #items: Item[] = [];
  readonly #blocks: { start: Item; guarded: boolean }[] = [];
  readonly #immediates: Item[] = [];
  readonly #branches: Item[] = [];
  readonly #rewritesItself: boolean;
  /** One in this many accesses is meant to fault. */
  readonly #faultOdds: number;
  readonly #fuel: number;
  #offset: number;

  constructor(random: Random, shape: Shape, vocabulary: Vocabulary) {
    this.#random = random;
    this.#shape = shape;
    this.#rows = vocabulary.mix(random, shape.bitness);
    this.#rewritesItself = random.oneIn(4);
    this.#faultOdds = random.pick([30, 300, 1e9]);
    // Some run long enough between stops to be translated again as they get hotter. A rewrite costs a compilation.
    this.#fuel = this.#rewritesItself ? 20 : random.pick([60, 60, 1000]);
    // Most programs cross from the first page into the second.
    this.#offset = CODE + PAGE - random.below(1500);
  }

  generate(): Program {
    const random = this.#random;
    const count = random.pick([1, 2, 4, 8, 16, 40]);
    for (let i = 0; i < count && this.#offset < CODE_END - 3000; i++) {
      const guarded = i === 0 || random.oneIn(2);
      this.#blocks.push({ start: guarded ? this.#guard() : this.#emit([]), guarded });
      for (let left = random.below(random.pick([3, 8, 16])); left > 0; left--) this.#statement();
      this.#terminator(i);
    }
    this.#relative([0xe9], () => this.#blocks[0]!.start, false);
    for (const item of this.#items) item.link?.(item);
    const entries = this.#blocks.map(({ start }) => start.offset);
    return {
      ...this.#shape,
      items: this.#items,
      entries,
      immediates: this.#immediates.map(({ offset, bytes }) => offset + bytes.length - 4),
    };
  }

  get #long(): boolean {
    return this.#shape.bitness === 64;
  }

  #emit(bytes: number[], link?: Item["link"], removable = true): Item {
    const item = { bytes, offset: this.#offset, removable, link };
    this.#items.push(item);
    this.#offset += bytes.length;
    return item;
  }

  #register(): number {
    const number = this.#random.below(this.#long ? 15 : 7);
    return number < RSP ? number : number + 1;
  }

  /** For an instruction as wide as an address, with these registers in ModRM. */
  #rex(reg: number, rm: number, wide = true): number[] {
    return this.#long ? [0x40 | (wide ? 8 : 0) | ((reg >> 3) << 2) | (rm >> 3)] : [];
  }

  #load(register: number, value: bigint): number[] {
    return [...this.#rex(0, register), 0xb8 + (register & 7), ...bytesOf(value, this.#shape.bitness / 8)];
  }

  #absolute(reg: number, offset: number): number[] {
    return [((reg & 7) << 3) | 4, 0x25, ...bytesOf(LOW_BASE + BigInt(offset), 4)];
  }

  #guard(): Item {
    const fuel = bytesOf(this.#random.between(2, this.#fuel), 4);
    if (this.#random.oneIn(3)) {
      const refill = [0xc7, ...this.#absolute(0, FUEL), ...fuel, 0xcc];
      return this.#emit([0xff, ...this.#absolute(1, FUEL), 0x7f, refill.length, ...refill], undefined, false);
    }
    // With LOOP, the flags stay live.
    const exchange = [...this.#rex(0, 0), 0x87, ...this.#absolute(RCX, FUEL)];
    return this.#emit([...exchange, 0xe2, 6, 0xb9, ...fuel, 0xcc, ...exchange], undefined, false);
  }

  #statement(): void {
    const random = this.#random;
    switch (random.below(24)) {
      case 0:
      case 1: {
        const register = this.#register();
        const opcode = random.oneIn(2) ? [0xb8 + (register & 7)] : [0x81, 0xc0 | (random.below(8) << 3) | (register & 7)];
        return void this.#immediates.push(
          this.#emit([...this.#rex(0, register, opcode.length > 1), ...opcode, ...bytesOf(integer(random, 32), 4)]),
        );
      }
      case 2:
        return void this.#emit(this.#load(this.#register(), integer(random, this.#shape.bitness)));
      case 3:
      case 4: {
        const branch = this.#emit([0x70 + random.below(16), 0]);
        for (let left = random.between(1, 2); left > 0; left--) this.#instruction();
        return patch(branch, 1, this.#offset - branch.offset - 2, 1);
      }
      case 5:
        return this.#rewritesItself ? this.#rewrite() : this.#instruction();
      case 6:
        if (random.oneIn(4))
          this.#emit(
            this.#long && random.oneIn(2) && !this.#shape.supervisor
              ? [0x0f, 0x05]
              : [0xcd, random.pick([SWAP_DATA_VECTOR, SWAP_CODE_VECTOR])],
          );
        return;
      case 7:
      case 8:
        return this.#burst();
      default:
        return this.#instruction();
    }
  }

  /** Accesses at small distances from a few registers that move, as in a prologue or a copy. They often overlap. */
  #burst(): void {
    const random = this.#random;
    const border = random.oneIn(this.#faultOdds / 10) ? random.pick([DATA, DATA_END]) : DATA + PAGE;
    const bases = [...new Set(Array.from({ length: random.between(1, 4) }, () => this.#register()))];
    for (const base of bases) {
      const address = random.pick(this.#shape.bases) + BigInt(border + random.between(-4, 4) * random.pick([16, 16, 5]));
      this.#emit(random.oneIn(4) ? [...this.#rex(RSP, base), 0x89, 0xe0 | (base & 7)] : this.#load(base, address));
    }
    for (let left = random.between(3, 12); left > 0; left--) {
      const base = random.pick([...bases, ...bases, RSP]);
      const step = random.between(-4, 4) * random.pick([8, 16]);
      const [other, sib] = [this.#register(), (base & 7) === RSP ? [0x24] : []];
      const choice = random.below(12);
      if (choice === 0) this.#emit([...this.#rex(0, base), 0x83, random.pick([0xc0, 0xe8]) | (base & 7), step & 0xff]);
      else if (choice === 1) this.#emit([...this.#rex(base, base), 0x8d, 0x40 | ((base & 7) * 9), ...sib, step & 0xff]);
      else if (choice < 5)
        this.#emit([...this.#rex(0, other, false), (bases.includes(other) || random.oneIn(2) ? 0x50 : 0x58) + (other & 7)]);
      else this.#maybeSkipped(() => this.#accessNear(base, random.oneIn(20) ? [] : bases));
    }
  }

  /** Now and then puts a conditional branch around what `emit` adds, so that accesses which could share a look-up lie in several blocks. */
  #maybeSkipped(emit: () => void): void {
    const branch = this.#random.oneIn(3) ? this.#emit([0x70 + this.#random.below(16), 0]) : undefined;
    emit();
    if (branch) patch(branch, 1, this.#offset - branch.offset - 2, 1);
  }

  #accessNear(base: number, kept: number[]): void {
    const random = this.#random;
    const row = random.pick(this.#rows.filter(({ operands, mnemonic }) => /\b[EMWQ]/.test(operands) && !mnemonic.startsWith("bt")));
    if (!row) return;
    const { bytes, instruction } = encodeRow(random, row, this.#shape.bitness, (encoded) => this.#acceptable(encoded), base);
    if (instruction.operands.some((operand) => operand?.file === "gpr" && kept.includes(operand.number))) return;
    const alignment = instruction.memory[0]?.size === 16 ? 16 : random.pick([1, 4, 8]);
    bytes[instruction.displacement.offset] = random.between(-40, 40) & -alignment;
    this.#emit([...bytes]);
  }

  /** A function with a frame, which is called from just after it. */
  #framedCall(): void {
    const skip = this.#relative([0xe9], () => call, false);
    // PUSH RBP; MOV RBP, RSP; SUB RSP, 64
    this.#emit([0x55, ...this.#rex(0, 0), 0x89, 0xe5, ...this.#rex(0, 0), 0x83, 0xec, 64], undefined, false);
    for (let left = this.#random.below(6); left > 0; left--) this.#maybeSkipped(() => this.#accessNear(RSP, [RBP]));
    this.#emit([0xc9, 0xc3], undefined, false);
    const call = this.#relative([0xe8], () => this.#items[this.#items.indexOf(skip) + 1]!);
    this.#guard();
  }

  /** A store into an immediate, often the very next one, or into a branch's condition. */
  #rewrite(): void {
    const random = this.#random;
    const register = this.#register();
    const next = random.oneIn(2) ? this.#immediates.length : undefined;
    const flips = random.oneIn(4);
    const opcode = flips ? [0x80] : [...this.#rex(register, 0, false), random.pick([0x89, 0x01, 0x31])];
    this.#emit([...opcode, ...this.#absolute(flips ? 6 : register, 0), ...(flips ? [1] : [])], (item) => {
      const site = flips ? random.pick(this.#branches) : (this.#immediates[next ?? -1] ?? random.pick(this.#immediates));
      const offset = !site ? DATA : site.offset + (flips ? 1 : site.bytes.length - 4);
      patch(item, opcode.length + 2, LOW_BASE + BigInt(offset), 4);
    });
    if (next !== undefined) this.#immediates.push(this.#emit([0x05, 0, 0, 0, 0]));
  }

  #acceptable({ instruction, bytes }: Encoded): boolean {
    const { operands, memory, mnemonic } = instruction;
    if (operands.some((operand, i) => operand?.file === "gpr" && operand.number === RSP && (i === 0 || /^(x|mulx)/.test(mnemonic))))
      return false;
    if (bytes.includes(0xf0) && !this.#random.oneIn(4)) return false;
    if (/^Pop._.S|Sreg/.test(instruction.code)) return false;
    return memory.every(({ addressBits, segment, base, index }) => {
      const steerable = base !== RSP || (index === undefined && addressBits === this.#shape.bitness && !/[fg]s/.test(segment));
      return addressBits !== 16 && segment !== "cs" && steerable && (index === undefined || index !== base);
    });
  }

  #instruction(): void {
    const random = this.#random;
    const { bytes, instruction } = encodeRow(random, random.pick(this.#rows), this.#shape.bitness, (encoded) => this.#acceptable(encoded));
    const { immediate, displacement, repeats, mnemonic, operands, ipRelative } = instruction;
    if (immediate.size > 0 && random.oneIn(2)) bytes.set(bytesOf(integer(random, immediate.size * 8), immediate.size), immediate.offset);
    if (displacement.size > 0) bytes.set(bytesOf(random.between(-8, 7) * 16, displacement.size), displacement.offset);

    const setUp = repeats ? this.#load(RCX, BigInt(random.below(random.pick([4, 40, 400])))) : [];
    if (/^bt[crs]?$/.test(mnemonic) && operands[1] && !operands[0]) setUp.push(...this.#narrow(operands[1].number));
    for (const use of analyze(bytes, this.#shape.bitness, 0n)!.memory) {
      if (use.base === RSP) continue;
      const address = this.#dataOffset(use);
      const segment = !this.#long ? 0n : use.segment === "fs" ? FS_BASE : use.segment === "gs" ? GS_BASE : 0n;
      const base = use.addressBits === this.#shape.bitness ? random.pick(this.#shape.bases) : LOW_BASE;
      const target = base + BigInt(address) - segment;
      if (use.index !== undefined) setUp.push(...this.#narrow(use.index));
      if (use.base !== undefined) setUp.push(...this.#load(use.base, target - use.displacement));
      else if (!ipRelative) bytes.set(bytesOf(LOW_BASE + BigInt(address) - segment, displacement.size), displacement.offset);
      else bytes.set(bytesOf(BigInt(address - this.#offset - setUp.length - bytes.length) - segment, 4), displacement.offset);
    }
    this.#emit([...setUp, ...bytes]);
  }

  /** MOVZX from its own low byte, or from AL: small, yet different each time round. */
  #narrow(register: number): number[] {
    const source = this.#long || register < RSP ? register : 0;
    return register === RSP ? [] : [...this.#rex(register, source), 0x0f, 0xb6, 0xc0 | ((register & 7) << 3) | (source & 7)];
  }

  #dataOffset({ size, index }: MemoryUse): number {
    const random = this.#random;
    const alignment = size >= 16 ? 16 : 1;
    if (random.oneIn(this.#faultOdds)) return random.pick([DATA, DATA_END]) - random.between(1, 8);
    // A few lines near the borders of the pages, so that accesses overlap and cross.
    const border = DATA + random.between(1, 2) * PAGE - (index === undefined ? 0 : 128);
    return (border + random.between(-24, 24)) & -alignment;
  }

  /** A later block, or any that starts with a guard. */
  #target(from: number): Item {
    return this.#random.pick(this.#blocks.filter(({ guarded }, i) => guarded || i > from)).start;
  }

  #relative(opcode: number[], target: () => Item, removable = true): Item {
    return this.#emit([...opcode, 0, 0, 0, 0], (item) => patch(item, -4, target().offset - item.offset - item.bytes.length, 4), removable);
  }

  /** Loads one of two blocks' addresses, in either mapping, by a condition. Then `use` goes there. */
  #indirect(from: number, use: (register: number) => number[]): void {
    const random = this.#random;
    const [first, second] = [this.#register(), this.#register()];
    const select = [...this.#rex(first, second), 0x0f, 0x40 + random.below(16), 0xc0 | ((first & 7) << 3) | (second & 7)];
    const bytes = [...this.#load(first, 0n), ...this.#load(second, 0n), ...select, ...use(first)];
    const [size, length] = [this.#shape.bitness / 8, this.#load(0, 0n).length];
    this.#emit(bytes, (item) => {
      for (const end of [length, 2 * length])
        patch(item, end - size, random.pick(this.#shape.bases) + BigInt(this.#target(from).offset), size);
    });
  }

  #terminator(block: number): void {
    const random = this.#random;
    const target = () => this.#target(block);
    const push = (register: number) => [...this.#rex(0, register, false), 0x50 + (register & 7)];
    const through = (digit: number) => (register: number) =>
      random.oneIn(2)
        ? [...this.#rex(0, register, false), 0xff, 0xc0 | (digit << 3) | (register & 7)]
        : [...this.#rex(register, 0), 0x89, ...this.#absolute(register, FUEL + 8), 0xff, ...this.#absolute(digit, FUEL + 8)];
    switch (random.below(15)) {
      case 0:
        return;
      case 1:
        return void this.#relative([0xe9], target);
      case 2:
      case 3:
        this.#relative([0xe8], target);
        return void this.#guard();
      case 4:
        this.#indirect(block, through(2));
        return void this.#guard();
      case 5:
        return this.#indirect(block, through(4));
      case 6:
      case 7:
        // Conditional, or the code after it would seldom run.
        return void this.#emit([0x70 + random.below(16), ...(random.oneIn(6) ? [3, 0xc2, 8, 0] : [1, 0xc3])]);
      case 9:
        return this.#framedCall();
      case 8:
        // A return that no call matches.
        return this.#indirect(block, (register) => [...push(register), 0xc3]);
      default:
        this.#branches.push(this.#relative([0x0f, 0x80 + random.below(16)], target));
    }
  }
}

export function generateProgram(random: Random, vocabulary: Vocabulary): Program {
  const bitness = random.oneIn(4) ? 32 : 64;
  const supervisor = bitness === 64 && random.oneIn(3);
  const other = bitness === 32 ? 0x9050_3000n : supervisor ? 0xffff_c900_0050_3000n : 0x7f12_8050_3000n;
  return new Generator(random, { bitness, supervisor, bases: [LOW_BASE, other] }, vocabulary).generate();
}
