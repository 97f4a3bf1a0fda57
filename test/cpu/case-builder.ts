// Turns the bytes of one instruction into a case: it places the code, and steers addresses, counts and
// branch targets so that most cases do their work and the rest fault in a way worth comparing.

import {
  ARENA_SIZE,
  type Bitness,
  type Case,
  CODE,
  CODE_END,
  DATA,
  DATA_END,
  LOCAL,
  PAGE,
  type Patch,
  segmentBase,
  USER_CODE,
  USER_CODE_32,
  USER_DATA,
  VIEWS,
} from "./arena.ts";
import { analyze, type Instruction, type MemoryUse, type Span } from "./iced.ts";
import { chooseOperands, initialRegisters, kindOf, randomMxcsr } from "./initial-state.ts";
import type { Random } from "./random.ts";
import { AT, FLAGS, type Registers, type Selector } from "./registers.ts";
import { integer, littleEndian, Palette } from "./values.ts";

export interface InstructionCase extends Case {
  instruction: Instruction;
  /** Where in the arena the first memory operand is, if it is there. */
  operandOffset: number | undefined;
}

const [RAX, RCX, RDX, RSP, RBP] = [0, 1, 2, 4, 5];
const NON_CANONICAL = 0x8000_0000_0000_0000n;

/** Selectors whose descriptors are the same on the host and in the harness, valid or not. */
const SELECTORS = [0, 3, USER_DATA, USER_DATA & ~3, USER_CODE, USER_CODE_32, 0x10, 0x1b, 0x0403, 0x0407, ...Object.values(LOCAL)];

class CaseBuilder {
  readonly #random: Random;
  readonly #bitness: Bitness;
  readonly #palette: Palette;
  readonly #registers: Registers;
  readonly #code: Buffer;
  readonly #codeOffset: number;
  readonly #patches: Patch[] = [];
  #instruction: Instruction;

  constructor(random: Random, bitness: Bitness, bytes: Uint8Array, instruction: Instruction) {
    this.#random = random;
    this.#bitness = bitness;
    this.#palette = new Palette(random);
    this.#registers = initialRegisters(random, bitness);
    this.#code = Buffer.from(bytes.subarray(0, instruction.length));
    this.#instruction = instruction;
    // Now and then across the two code pages, or off the end of the second.
    const border = random.oneIn(4) ? CODE_END : CODE + PAGE;
    this.#codeOffset = random.oneIn(16) ? border - random.between(1, instruction.length) : CODE + random.between(256, 3000);
    this.#registers.rip = this.#offsetIn("cs", this.#codeOffset, bitness);
  }

  build(): InstructionCase {
    const random = this.#random;
    for (const span of [this.#instruction.immediate, this.#instruction.secondImmediate, this.#instruction.displacement]) {
      if (span.size > 0 && (span.size > 1 || random.oneIn(2))) this.#setConstant(span, integer(random, span.size * 8));
    }
    chooseOperands(random, this.#palette, this.#registers, this.#instruction, this.#bitness);
    this.#tameOperands();
    this.#instruction = analyze(this.#code, this.#bitness, this.#registers.rip)!;

    const gathered = this.#instruction.memory.find(({ vectorIndex }) => vectorIndex !== undefined);
    if (gathered) this.#steerGather(gathered);
    const uses = gathered ? [] : this.#instruction.memory;
    // An instruction that uses the stack many times is steered by the first use.
    const steered = uses.filter((use, i) => use.base === undefined || uses.findIndex(({ base }) => base === use.base) === i);
    const addresses = steered.map((use) => this.#steer(use));
    const offsets = steered.map((use, i) => this.#arenaOffset(addresses[i] ?? this.#linear(use)));
    const contents = steered.map((use) => this.#contents(use));
    this.#chooseTarget(contents);
    this.#chooseSelector(contents);
    this.#chooseComparand(contents);
    offsets.forEach((offset, i) => this.#place(offset, contents[i]!));
    // IRET cannot load these bits for a 16-bit stack. They are those of the frame that starts the case.
    if (this.#registers.selector("ss") === LOCAL.data16) this.#registers.bytes.writeUInt16LE(0x8000, AT.general + RSP * 8 + 2);

    const code = { offset: this.#codeOffset, bytes: this.#code };
    const [bitness, registers, instruction] = [this.#bitness, this.#registers, this.#instruction];
    return { bitness, registers, patches: [code, ...this.#patches], instruction, operandOffset: offsets[0] };
  }

  #setConstant({ offset, size }: Span, value: bigint): void {
    this.#code.set(littleEndian(value, size), offset);
  }

  /** Sets the low `bits` of a register, and leaves stale bits above them. */
  #setLow(register: number, bits: number, value: bigint): void {
    const mask = (1n << BigInt(Math.min(bits, this.#bitness === 64 ? 64 : 32))) - 1n;
    this.#registers.set(register, (this.#registers.get(register) & ~mask) | (value & mask));
  }

  #base(segment: string): bigint {
    if (segment === "fs" || segment === "gs") return this.#registers.bytes.readBigUInt64LE(segment === "fs" ? AT.fsBase : AT.gsBase);
    return this.#bitness === 64 ? 0n : segmentBase(this.#registers.selector(segment as Selector));
  }

  #wrap(linear: bigint): bigint {
    return BigInt.asUintN(this.#bitness === 64 ? 64 : 32, linear);
  }

  /** An offset of at most `bits` in a segment that reaches this byte of the arena, through any view that can. */
  #offsetIn(segment: string, arenaOffset: number, bits: number, base = this.#base(segment)): bigint {
    const views = VIEWS.slice(0, this.#bitness === 64 ? 3 : base === 0n ? 2 : 1);
    const offsets = views.map((view) => this.#wrap(view + BigInt(arenaOffset) - base));
    const reachable = offsets.filter((offset) => offset >> BigInt(bits) === 0n);
    return reachable.length > 0 ? this.#random.pick(reachable) : BigInt(arenaOffset);
  }

  #arenaOffset(linear: bigint): number | undefined {
    const view = VIEWS.find((start) => linear >= start && linear < start + BigInt(ARENA_SIZE));
    return view === undefined ? undefined : Number(linear - view);
  }

  #effective({ base, index, scale, displacement, addressBits }: MemoryUse): bigint {
    const get = (register: number | undefined) => (register === undefined ? 0n : this.#registers.get(register));
    const indexValue = this.#instruction.mnemonic === "xlatb" ? get(index) & 0xffn : get(index);
    return BigInt.asUintN(addressBits || 64, get(base) + indexValue * BigInt(scale) + displacement);
  }

  #linear(use: MemoryUse): bigint {
    return this.#wrap(this.#base(use.segment) + this.#effective(use));
  }

  /** Keeps counts and offsets small enough, most of the time, for the instruction to finish. */
  #tameOperands(): void {
    const random = this.#random;
    const { mnemonic, repeats, memory, operands, operandSize, immediate, secondImmediate } = this.#instruction;
    if (repeats) {
      const count = random.pick([0, 1, 2, random.below(40), random.below(40), random.below(3000)]);
      this.#setLow(RCX, memory[0]!.addressBits, BigInt(count));
    }
    if (/^(loop|j.?cxz)/.test(mnemonic) && random.oneIn(2)) this.#setLow(RCX, random.pick([16, 32, 64]), BigInt(random.below(3)));
    if (/^bt[crs]?$/.test(mnemonic) && memory.length > 0 && operands[1]) {
      this.#setLow(operands[1].number, operandSize * 8, BigInt(random.between(-2000, 2000)));
    }
    if (/^i?div$/.test(mnemonic) && !random.oneIn(3)) {
      const high = BigInt(random.pick([0, 0, -1, 1, random.below(100)]));
      if (operandSize > 1) this.#setLow(RDX, operandSize * 8, high);
      else this.#setLow(RAX, 16, (high << 8n) | BigInt(random.below(256)));
    }
    if (mnemonic === "enter") {
      if (!random.oneIn(8)) this.#setConstant(immediate, BigInt(random.below(300)));
      this.#setConstant(secondImmediate, BigInt(random.pick([0, 0, 1, 2, 3, random.below(256)])));
      this.#setLow(RBP, 64, this.#offsetIn("ss", DATA + PAGE + 512, 64));
    }
    if (/^wr[fg]sbase$/.test(mnemonic) && random.oneIn(2)) this.#setLow(operands[0]!.number, 64, BigInt.asIntN(48, random.u64()));
  }

  #chooseDataOffset(size: number): number {
    const random = this.#random;
    if (random.oneIn(4)) {
      const border = random.pick([DATA + PAGE, DATA + PAGE, DATA + PAGE, DATA, DATA_END, DATA_END + PAGE]);
      return border - random.pick([0, size, random.between(0, size), random.between(0, size)]);
    }
    const offset = random.between(DATA + 1024, DATA_END - 1024);
    if (random.oneIn(size >= 16 ? 8 : 2)) return offset;
    return offset & (size > 64 ? -64 : size === 32 && !random.oneIn(4) ? -32 : -16);
  }

  /** Points a memory operand into the arena. Returns the linear address when it is in the instruction. */
  #steer(use: MemoryUse): bigint | undefined {
    const random = this.#random;
    const { base, index, scale, addressBits, segment } = use;
    const size = this.#sizeOf(use);
    if (base === undefined && index === undefined) {
      const { displacement, ipRelative, length } = this.#instruction;
      const next = this.#registers.rip + BigInt(length);
      const offset = BigInt(this.#chooseDataOffset(size));
      const wanted = ipRelative
        ? next - BigInt(this.#codeOffset + length) + offset - this.#base(segment) - next
        : this.#offsetIn(segment, Number(offset), displacement.size * 8 - (this.#bitness === 64 ? 1 : 0));
      this.#setConstant(displacement, wanted);
      const placed = analyze(this.#code, this.#bitness, this.#registers.rip)!.memory;
      return this.#linear(placed.find((other) => other.base === undefined && other.index === undefined)!);
    }
    let wanted = this.#offsetIn(segment, this.#chooseDataOffset(size), addressBits);
    if (random.oneIn(40)) wanted = random.pick([NON_CANONICAL + wanted, 0n, 0x7fff_ffff_fffdn, 0xffff_8000_0000_0000n]);
    const free = base ?? index!;
    const factor = (base === undefined ? 0 : 1) + (index === free ? scale : 0);
    this.#setLow(free, addressBits, 0n);
    this.#setLow(free, addressBits, BigInt.asUintN(addressBits, wanted - this.#effective(use)) / BigInt(factor));
    return undefined;
  }

  /** Points the lanes of a gather into the arena. Now and then one of them faults. */
  #steerGather(use: MemoryUse): void {
    const random = this.#random;
    const size = /gatherq/.test(this.#instruction.mnemonic) ? 8 : 4;
    const middle = this.#offsetIn(use.segment, DATA + PAGE, use.base === undefined ? 31 : use.addressBits);
    if (use.base !== undefined) this.#setLow(use.base, use.addressBits, middle - use.displacement);
    const first = use.base === undefined ? BigInt.asIntN(use.addressBits, middle - use.displacement) / BigInt(use.scale) : 0n;
    const reach = (random.oneIn(4) ? 6000 : 4000) / use.scale;
    const indices = Array.from({ length: 32 / size }, () => littleEndian(first + BigInt(random.between(-reach, reach)), size));
    this.#registers.setYmm(use.vectorIndex!, Buffer.concat(indices));
  }

  #sizeOf(use: MemoryUse): number {
    if (use.type.startsWith("Xsave")) return 576;
    return use.size || Number(/\d+/.exec(this.#instruction.elementType)?.[0] ?? 8) / 8;
  }

  #contents(use: MemoryUse): Buffer {
    const random = this.#random;
    const { mnemonic, repeats } = this.#instruction;
    const size = this.#sizeOf(use);
    // Runs of equal elements, so that REPE goes on for a while.
    if (repeats) return Buffer.alloc(random.between(1, 100), "a");
    if (mnemonic.endsWith("ldmxcsr") && !random.oneIn(8)) return littleEndian(BigInt(randomMxcsr(random)), 4);
    if (size <= 16 || size === 32) return this.#palette.fill(Buffer.alloc(size), kindOf(use.elementType, mnemonic));
    const image = random.fill(Buffer.alloc(size));
    if (size >= 512 && !random.oneIn(8)) image.writeUInt32LE(randomMxcsr(random), AT.mxcsr - AT.fxsave);
    if (size > 512) image.fill(0, 512).writeUInt8(random.below(4), 512);
    return image;
  }

  #place(offset: number | undefined, bytes: Buffer): void {
    if (offset === undefined || offset < DATA) return;
    this.#patches.push({ offset, bytes: bytes.subarray(0, ARENA_SIZE - offset) });
  }

  /** An offset in a code segment that holds INT3, or that faults. Never inside the instruction itself. */
  #target(base: bigint, bits: number): bigint {
    const random = this.#random;
    if (random.oneIn(20)) return random.pick([NON_CANONICAL, 0x12_3456n, this.#offsetIn("cs", DATA, bits, base)]);
    return this.#offsetIn("cs", CODE + PAGE + random.between(256, 3000), bits, base);
  }

  #chooseTarget(contents: Buffer[]): void {
    const random = this.#random;
    const { flow, mnemonic, code, immediate, secondImmediate, operands, length, memory } = this.#instruction;
    if (mnemonic.startsWith("popf")) contents[0]!.set(littleEndian(this.#flagsImage(), contents[0]!.length));
    if (!/Branch|Call|Return/.test(flow) || !/^(j|loop|call|i?ret)/.test(mnemonic)) return;

    const far = /ptr16|_m16\d\d|^Retf|^Iret/.test(code);
    const usual = [this.#registers.selector("cs"), USER_CODE_32, LOCAL.code32, LOCAL.code16];
    const selector = random.oneIn(4) ? random.pick(SELECTORS) : random.pick(usual);
    const base = !far ? this.#base("cs") : selector === LOCAL.code32 || selector === LOCAL.code16 ? segmentBase(selector) : 0n;
    if (flow === "Return") {
      const { size } = memory[0]!;
      const frame = [this.#target(base, Math.min(size * 8, far ? 32 : 64)), BigInt(selector), this.#flagsImage()];
      frame.push(VIEWS[0] + BigInt(DATA), BigInt(random.oneIn(4) ? random.pick(SELECTORS) : USER_DATA));
      contents[0] = Buffer.concat(frame.map((value) => littleEndian(value, size)));
    } else if (flow.startsWith("Indirect")) {
      const size = operands[0] ? this.#instruction.operandSize : contents[0]!.length - (far ? 2 : 0);
      const target = this.#target(base, Math.min(size * 8, far ? 32 : 64));
      if (operands[0]) this.#setLow(operands[0].number, size * 8, target);
      else contents[0] = Buffer.concat([littleEndian(target, size), littleEndian(BigInt(selector), 2)]);
    } else if (far) {
      this.#setConstant(immediate, this.#target(base, immediate.size * 8));
      this.#setConstant(secondImmediate, BigInt(selector));
    } else {
      const near = random.oneIn(2) ? random.between(0, 127) : random.between(-128, -length - 1);
      const distant = this.#target(base, this.#bitness) - this.#registers.rip - BigInt(length);
      this.#setConstant(immediate, immediate.size === 1 || random.oneIn(2) ? BigInt(near) : distant);
    }
  }

  #flagsImage(): bigint {
    const random = this.#random;
    // RF matters only to breakpoints, which a case cannot set, and ours drops it when there are none.
    return BigInt((random.u32() & ~FLAGS.rf & (random.oneIn(8) ? -1 : ~FLAGS.tf)) >>> 0);
  }

  /** A random selector could name a descriptor of the host's that the harness does not have. */
  #chooseSelector(contents: Buffer[]): void {
    const { code, operands } = this.#instruction;
    const selector = BigInt(this.#random.pick(SELECTORS));
    if (/^L[sdefg]s_/.test(code)) contents[0]!.set(littleEndian(selector, 2), contents[0]!.length - 2);
    else if (/^(Mov_Sreg|Pop._[SDEFG]S|Lar|Lsl|Ver[rw])/.test(code)) {
      if (contents[0]) contents[0].set(littleEndian(selector, 2));
      else this.#setLow(operands.at(-1)!.number, 16, selector);
    }
  }

  /** Makes half of the compare-and-exchanges succeed. */
  #chooseComparand([contents]: Buffer[]): void {
    const { mnemonic, operands, operandSize } = this.#instruction;
    if (!mnemonic.startsWith("cmpxchg") || this.#random.oneIn(2)) return;
    if (!contents) return this.#setLow(RAX, operandSize * 8, this.#registers.get(operands[0]!.number));
    const parts = mnemonic === "cmpxchg" ? [RAX] : [RAX, RDX];
    const size = contents.length / parts.length;
    parts.forEach((register, i) => contents.set(littleEndian(this.#registers.get(register), size), i * size));
  }
}

export function buildCase(random: Random, bitness: Bitness, bytes: Uint8Array, instruction: Instruction): InstructionCase {
  return new CaseBuilder(random, bitness, bytes, instruction).build();
}
