// A processor in real, protected or long mode, with identity-mapped memory and tables that a test may edit.
// It runs a few lines of assembly up to the first interrupt or exception, whose handler halts.

import { beforeEach, describe } from "vitest";
import * as vp from "../../src/abi/vp.ts";
import { ATTENTION, ATTENTION_HOLD } from "../../src/abi/mailbox.ts";
import type { CpuModel } from "../../src/hv/cpu-model.ts";
import { GENERAL_REGISTERS, type GeneralRegister, SEGMENT_REGISTERS, type SegmentRegister } from "../../src/hv/processor-state.ts";
import { descriptor } from "../cpu/arena.ts";
import { type Engine, ENGINES, TestProcessor } from "../cpu/test-processor.ts";
import { assemble, ASSEMBLER } from "./assemble.ts";

export type Mode = "real" | "protected" | "long";

// Vectors. A program that runs to its end, or to `done`, raises DONE.
export const [DE, DB, NMI, BP, OF, BR, UD, NM, DF, TS, NP, SS, GP, PF, AC, DONE] = [
  0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 11, 12, 13, 14, 17, 0xff,
];
const HAS_ERROR_CODE = [DF, TS, NP, SS, GP, PF, AC];
export const FLAG = {
  cf: 1,
  zf: 0x40,
  tf: 0x100,
  if: 0x200,
  df: 0x400,
  iopl: 0x3000,
  nt: 0x4000,
  rf: 0x1_0000,
  vm: 0x2_0000,
  ac: 0x4_0000,
};

// Selectors. Those from SPARE on are the test's.
export const [CODE_32, CODE_64, DATA_32, USER_CODE_32, USER_DATA, USER_CODE_64] = [0x08, 0x10, 0x18, 0x23, 0x2b, 0x33];
export const [TSS_SELECTOR, LDT_SELECTOR, SPARE] = [0x40, 0x50, 0x60];

// Addresses. The pages from CODE to STACK are the user's.
export const [GDT, LDT, IDT, STUBS, TSS, OTHER_TSS] = [0x1000, 0x1800, 0x2000, 0x3000, 0x4000, 0x4800];
export const [CODE, DATA, STACK, KERNEL_STACK, INTERRUPT_STACK] = [0x5000, 0x6000, 0x9000, 0xa000, 0xb000];
/** Where the code after a line `target` lies. */
export const TARGET = CODE + 0x100;
export const [PAGE_ROOT, PAGE_DIRECTORY, PAGE_TABLE] = [0x1_0000, 0x1_2000, 0x1_3000];
/** Of the ports below 0x400. All are denied. */
export const IO_BITMAP = TSS + 0x68;
const RETURN_STUB = STUBS + 0x100;
const USED_MEMORY = 0x2_0000;

const MACROS = `.macro done\nint $${DONE}\n.endm\n.macro target\n.org ${TARGET - CODE}\n.endm\n`;

type Value = number | bigint;

export interface Start extends Partial<Record<GeneralRegister, Value>> {
  user?: boolean;
  /** The default is the mode's widest. */
  bits?: 16 | 32 | 64;
  flags?: number;
}

/** What the handler finds on its stack. */
export interface Stop {
  vector: number;
  code?: number;
  /** The return address, counted from the label `here` or else from the start. */
  at: number;
  cs: number;
  flags: number;
  /** Only where the frame has them. */
  sp?: number;
  ss?: number;
}

export class BareMachine {
  readonly processor: TestProcessor;
  readonly ram: Buffer;
  #mark = CODE;
  #lastStop: Stop | undefined;

  constructor(engine: Engine, model?: CpuModel) {
    this.processor = new TestProcessor(engine, { model, clock: (reads) => this.#tick(reads) });
    this.ram = this.processor.ram;
  }

  get mode(): Mode {
    return this.field(vp.EFER) & 0x400n ? "long" : this.field(vp.CR0) & 1n ? "protected" : "real";
  }

  /** Protected mode starts without paging. */
  reset(mode: Mode): void {
    const { exports } = this.processor.cpu;
    exports.resetVpHypervisor();
    exports.resetSharedHypervisor();
    exports.resetProcessor();
    this.ram
      .fill(0, 0, USED_MEMORY)
      .fill(0xf4, STUBS, RETURN_STUB)
      .fill(0xff, IO_BITMAP, IO_BITMAP + 0x81);
    this.#buildPageTables();
    [0xc09b, 0xa09b, 0xc093, 0xc0fb, 0xc0f3, 0xa0fb].forEach((attributes, i) => this.setDescriptor(8 + i * 8, attributes));
    this.setDescriptor(TSS_SELECTOR, 0x8b, TSS, 0xe8);
    this.setDescriptor(LDT_SELECTOR, 0x82, LDT, 0xff);
    this.#setSegment(vp.GDTR, 0, GDT, 0xff, 0);
    this.#loadSegment("tr", TSS_SELECTOR);
    this.#loadSegment("ldtr", LDT_SELECTOR);
    this.write(TSS + 4, 4, [KERNEL_STACK, mode === "long" ? 0 : DATA_32]);
    this.write(TSS + 0x66, 2, [IO_BITMAP - TSS]);
    this.setField(vp.CR0, { real: 0x10, protected: 0x5_0033, long: 0x8005_0033 }[mode]);
    if (mode === "long") {
      this.setField(vp.CR3, PAGE_ROOT);
      this.setField(vp.CR4, 0x620);
      this.setField(vp.EFER, 0xd01);
      this.write(TSS + 0x24, 8, [INTERRUPT_STACK]);
    }
    this.#setSegment(vp.IDTR, 0, mode === "real" ? 0 : IDT, 0xfff, 0);
    for (let vector = 0; vector < 256; vector++) {
      this.write(vector * 4, 4, [STUBS + vector]);
      this.setGate(vector, { type: vector === DONE ? 0xee : 0x8e });
    }
  }

  /** A u64 of src/abi/vp.ts or src/abi/msrs.ts. */
  field(offset: number): bigint {
    return this.processor.state.readBigUInt64LE(offset);
  }

  setField(offset: number, value: Value): void {
    this.processor.setQuad(offset, BigInt(value));
  }

  setBits(offset: number, bits: Value): void {
    this.setField(offset, this.field(offset) | BigInt(bits));
  }

  register(name: GeneralRegister): bigint {
    return this.field(vp.GPR + GENERAL_REGISTERS.indexOf(name) * 8);
  }

  segment(name: SegmentRegister) {
    const { state } = this.processor;
    const at = segmentAt(name);
    return {
      selector: state.readUInt16LE(at + vp.SEGMENT_SELECTOR),
      base: this.field(at),
      limit: state.readUInt32LE(at + vp.SEGMENT_LIMIT),
      attributes: state.readUInt16LE(at + vp.SEGMENT_ATTRIBUTES),
    };
  }

  read(address: Value, size: number, count: number): number[] {
    return Array.from({ length: count }, (_, i) => {
      const at = Number(address) + i * size;
      return size === 8 ? Number(this.ram.readBigUInt64LE(at)) : this.ram.readUIntLE(at, size);
    });
  }

  write(address: number, size: number, values: Value[]): void {
    values.forEach((value, i) => {
      if (size === 8) this.ram.writeBigUInt64LE(BigInt(value), address + i * 8);
      else this.ram.writeUIntLE(Number(value), address + i * size, size);
    });
  }

  setDescriptor(selector: number, attributes: number, base = 0, limit = 0xf_ffff): void {
    this.write(entryOf(selector), 8, [descriptor(base, limit, attributes)]);
  }

  /** The byte with the type, the privilege level and the present bit. */
  descriptorType(selector: number): number {
    return this.ram[entryOf(selector) + 5]!;
  }

  /** `extra` is the interrupt stack's number or the count of parameters. */
  writeGate(address: number, type: number, selector: number, offset: number, extra = 0): void {
    this.write(address, 2, [offset & 0xffff, selector, (type << 8) | extra, offset >>> 16]);
  }

  setGate(vector: number, { type = 0x8e, selector = this.mode === "long" ? CODE_64 : CODE_32, offset = STUBS + vector, stack = 0 }): void {
    this.writeGate(IDT + vector * (this.mode === "long" ? 16 : 8), type, selector, offset, stack);
  }

  /** The low bits of the long-mode entry that maps a page of the first 2 MiB. */
  setPage(address: number, bits: Value): void {
    this.write(PAGE_TABLE + (address >> 12) * 8, 8, [BigInt(address) | BigInt(bits)]);
  }

  /** Returns one of the `EXIT_*` reasons. */
  execute(source: string, { user = false, bits, flags = 0, ...registers }: Start = {}): number {
    const { mode } = this;
    const { exports } = this.processor.cpu;
    const realSegments = mode === "real" || (flags & FLAG.vm) !== 0;
    bits ??= realSegments ? 16 : mode === "long" ? 64 : 32;
    const { bytes, mark } = assemble(`${MACROS}.code${bits}\n${source}\ndone`, CODE);
    this.#mark = mark;
    this.ram.set(bytes, CODE);
    const code = bits === 64 ? [CODE_64, USER_CODE_64] : [CODE_32, USER_CODE_32];
    for (const name of SEGMENT_REGISTERS.slice(0, 6)) {
      if (realSegments) this.#setSegment(segmentAt(name), 0, 0, 0xffff, mode === "real" ? 0x93 : 0xf3);
      else this.#loadSegment(name, (name === "cs" ? code : [DATA_32, USER_DATA])[Number(user)]!);
    }
    GENERAL_REGISTERS.forEach((name, i) => this.setField(vp.GPR + i * 8, registers[name] ?? (name === "rsp" ? STACK : 0)));
    exports.writeRflags(BigInt(flags));
    exports.dropAllCode();
    return this.#runFrom(CODE);
  }

  run(source: string, start?: Start): Stop {
    return this.#stop(this.execute(source, start));
  }

  /** Returns from the handler that stopped the last run, with some flags set in its frame. */
  resume(flags = 0): Stop {
    const size = this.#wordSize;
    const frame = Number(this.register("rsp")) + (this.#lastStop!.code === undefined ? 0 : size);
    this.write(frame + 2 * size, size, [this.#lastStop!.flags | flags]);
    this.setField(vp.RSP, frame);
    this.ram.set(size === 8 ? [0x48, 0xcf] : [0xcf], RETURN_STUB);
    return this.#stop(this.#runFrom(RETURN_STUB));
  }

  /** Where each debug exception returns to, from the start of a program to its end. */
  trace(source: string, start?: Start): number[] {
    const places = [];
    for (let stop = this.run(source, start); stop.vector !== DONE; stop = this.resume()) {
      if (stop.vector !== DB || places.length > 32) throw new Error(`vector ${stop.vector} at ${stop.at}, after ${places.join()}`);
      places.push(stop.at);
    }
    return places;
  }

  get #wordSize(): number {
    return { real: 2, protected: 4, long: 8 }[this.mode];
  }

  #runFrom(address: number): number {
    const { cpu, state } = this.processor;
    this.setField(vp.RIP, address);
    state[vp.HALTED] = 0;
    this.#attend(0);
    cpu.exports.stateChanged();
    return cpu.exports.run();
  }

  /** Interrupts a program that never stops. */
  #tick(reads: number): number {
    if (reads % 100_000 === 0) this.#attend(ATTENTION_HOLD);
    return reads / 10;
  }

  #attend(value: number): void {
    Atomics.store(new Int32Array(this.processor.memory.shared, this.processor.state.byteOffset + ATTENTION, 1), 0, value);
  }

  #stop(reason: number): Stop {
    const vector = Number(this.field(vp.RIP)) - STUBS - 1;
    if (reason !== vp.EXIT_HALTED || vector < 0 || vector > 255) {
      throw new Error(`the processor stopped for reason ${reason} at ${this.field(vp.RIP).toString(16)}`);
    }
    const words = this.read(this.segment("ss").base + this.register("rsp"), this.#wordSize, 6);
    const code = this.mode !== "real" && HAS_ERROR_CODE.includes(vector) ? words.shift() : undefined;
    const [ip = 0, cs = 0, flags = 0, sp, ss] = words;
    const hasStack = this.mode === "long" || (this.mode === "protected" && ((cs & 3) !== 0 || (flags & FLAG.vm) !== 0));
    this.#lastStop = { vector, code, at: ip - this.#mark, cs, flags, ...(hasStack && { sp, ss }) };
    return this.#lastStop;
  }

  #buildPageTables(): void {
    for (let table = PAGE_ROOT; table < PAGE_TABLE; table += 0x1000) this.write(table, 8, [table + 0x1007]);
    for (let page = 0; page < USED_MEMORY; page += 0x1000) this.setPage(page, page >= CODE && page < STACK ? 7 : 3);
  }

  #setSegment(at: number, selector: number, base: number, limit: number, attributes: number): void {
    const { state } = this.processor;
    this.setField(at, base);
    state.writeUInt32LE(limit, at + vp.SEGMENT_LIMIT);
    state.writeUInt16LE(selector, at + vp.SEGMENT_SELECTOR);
    state.writeUInt16LE(attributes, at + vp.SEGMENT_ATTRIBUTES);
  }

  /** For the machine's own descriptors, which are flat or lie in the first 64 KiB. */
  #loadSegment(name: SegmentRegister, selector: number): void {
    const [limit = 0, base = 0, type = 0, high = 0] = this.read(entryOf(selector), 2, 4);
    this.#setSegment(segmentAt(name), selector, base, high & 0x80 ? 0xffff_ffff : limit, (type >> 8) | ((high & 0xf0) << 8));
  }
}

function segmentAt(name: SegmentRegister): number {
  return vp.SEGMENTS + SEGMENT_REGISTERS.indexOf(name) * vp.SEGMENT_SIZE;
}

function entryOf(selector: number): number {
  return (selector & 4 ? LDT : GDT) + (selector & ~7);
}

const machines = new Map<string, BareMachine>();

/** Declares the same tests for the interpreter and for the JIT. Each starts with a fresh machine in `mode`. */
export function describeMachine(title: string, mode: Mode, tests: (pc: BareMachine) => void, model: CpuModel = "v3"): void {
  for (const engine of ENGINES) {
    if (!machines.has(engine + model)) machines.set(engine + model, new BareMachine(engine, model));
    const pc = machines.get(engine + model)!;
    describe(`${title} (${engine})`, ASSEMBLER, () => {
      beforeEach(() => pc.reset(mode));
      tests(pc);
    });
  }
}
