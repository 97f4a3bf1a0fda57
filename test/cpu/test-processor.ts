// build/cpu.wasm on this thread, with just enough of an operating system around it for a test: long mode,
// page tables, Linux's GDT, a TSS, and an IDT whose every handler halts.

import { readFileSync } from "node:fs";
import { setFlagsFromString } from "node:v8";
import * as vp from "../../src/abi/vp.ts";
import { arenaOf, ramBase } from "../../src/memory/arenas.ts";
import { GuestMemory } from "../../src/memory/guest-memory.ts";
import { publishRegions } from "../../src/memory/regions.ts";
import { createSharedMemory, sharedBuffer } from "../../src/memory/shared-memory.ts";
import { type Cpu, instantiateCpu } from "../../src/hv/worker/cpu-module.ts";
import { linkForArena } from "../../src/hv/worker/link.ts";
import type { CpuModel } from "../../src/hv/cpu-model.ts";
import { readCpuCounters } from "../../src/hv/counters.ts";
import { Registers as VpRegisters } from "../../src/hv/registers.ts";
import type { JitNews } from "../../src/hv/vp-protocol.ts";
import { ATTENTION, ATTENTION_HOLD } from "../../src/abi/mailbox.ts";
import { descriptor, KERNEL_CODE, KERNEL_DATA, LDT, PAGE } from "./arena.ts";
import { AT, Registers, SELECTORS } from "./registers.ts";

export type Engine = "interpreter" | "jit";
export const ENGINES: readonly Engine[] = ["interpreter", "jit"];

export const [PRESENT, WRITABLE, USER, ACCESSED, DIRTY, GLOBAL, NO_EXECUTE] = [1n, 2n, 4n, 0x20n, 0x40n, 0x100n, 1n << 63n];

const RAM_SIZE = 4 << 20;
/** The supervisor sees the first 2 MiB of RAM here. */
export const KERNEL_BASE = 0xffff_ffff_8000_0000n;
// Physical addresses.
const [GDT, LDT_AT, TSS, IDT, STUBS, ENTRY_FRAME] = [0x1000, 0x1100, 0x1200, 0x2000, 0x3000, 0x4000];
const STACK_TOP = 0x8000;
const PAGE_TABLES = 0x1_0000;
/** RAM from here on is the test's. */
export const FREE_MEMORY = 0x10_0000;

const [TSS_SELECTOR, LDT_SELECTOR] = [0x40, 0x50];
const [HLT, IRETQ] = [0xf4, [0x48, 0xcf]];
const ENTRY = STUBS + 256;
const FRAME_SIZE = 40;
const [LDTR, TR] = [6, 7];

export interface TestProcessorOptions {
  /** How often a block is interpreted before the JIT takes it: 0 if absent, and as in a machine if undefined. */
  hotThreshold?: number;
  /** Guest time in milliseconds, given how often it has been asked for. */
  clock?: (reads: number) => number;
  /** The slot of the processor's arena. The default is TABVISOR_TEST_SLOT, or 0. */
  slot?: number;
  /** The default is v3. */
  model?: CpuModel;
  relaxedSimd?: boolean;
  onJitNews?: (news: JitNews) => void;
}

interface Platform {
  resetVpHypervisor(): void;
  resetSharedHypervisor(): void;
}

// A machine turns this on too, for its translations of FMA.
if (Number.parseInt(process.versions.node) < 22) setFlagsFromString("--experimental-wasm-relaxed-simd");

const modules = new Map<number, WebAssembly.Module>();

function moduleFor(arena: number): WebAssembly.Module {
  const file = new URL("../../build/cpu.wasm", import.meta.url);
  const module = modules.get(arena) ?? new WebAssembly.Module(linkForArena(readFileSync(file), arena));
  modules.set(arena, module);
  return module;
}

export class TestProcessor {
  readonly engine: Engine;
  readonly model: CpuModel;
  readonly cpu: Cpu<Platform>;
  /** Writes through it act as a device's: they drop stale code. */
  readonly memory: GuestMemory;
  readonly wasmMemory: WebAssembly.Memory;
  /** Guest RAM itself. The processor is not told of writes. */
  readonly ram: Buffer;
  /** The arena up to the end of the registers, for the offsets of src/abi/vp.ts. */
  readonly state: Buffer;
  /** Answers VMCALL. */
  onHypercall = (): void => undefined;
  /** A run fails after this many looks at the clock, of which each slice takes one. */
  patience = 10_000;
  readonly #registers: VpRegisters;
  readonly #attention: Int32Array;
  #clockReads = 0;
  #giveUpAt = 0;
  #nextTable = PAGE_TABLES + PAGE;

  constructor(engine: Engine, options: TestProcessorOptions = {}) {
    const { hotThreshold, clock } = { hotThreshold: 0, clock: (reads: number) => reads / 10, ...options };
    const { model = "v3", relaxedSimd, onJitNews } = options;
    this.engine = engine;
    this.model = model;
    const slot = options.slot ?? Number(process.env.TABVISOR_TEST_SLOT ?? 0);
    const [arena, ram] = [arenaOf(slot), ramBase(slot + 1)];
    const memory = createSharedMemory(RAM_SIZE, slot + 1);
    const shared = sharedBuffer(memory);
    publishRegions(shared, [{ gpa: 0, length: RAM_SIZE, offset: ram, writable: true, executable: true }]);
    this.wasmMemory = memory;
    this.memory = new GuestMemory("test", shared);
    this.ram = Buffer.from(shared, ram, RAM_SIZE);
    this.state = Buffer.from(shared, arena, vp.VP_STATE_END);
    this.#registers = new VpRegisters(shared, arena);
    this.#attention = new Int32Array(shared, arena + ATTENTION, 1);
    const clockMilliseconds = () => {
      if (++this.#clockReads === this.#giveUpAt) Atomics.store(this.#attention, 0, ATTENTION_HOLD);
      return clock(this.#clockReads);
    };
    const imports = { hv: { clockMilliseconds, dispatchHypercall: () => this.onHypercall(), serveChildren() {}, waitForPage() {} } };
    this.cpu = instantiateCpu<Platform>({
      module: moduleFor(arena),
      memory,
      imports,
      model,
      jit: engine === "jit",
      relaxedSimd,
      hotThreshold,
      onJitNews,
    });
    this.#buildTables();
    this.reset();
  }

  get counters() {
    return readCpuCounters(this.#registers);
  }

  /** Puts the processor back into 64-bit supervisor mode. Memory and its mappings stay. */
  reset(): void {
    const { exports } = this.cpu;
    exports.resetVpHypervisor();
    exports.resetSharedHypervisor();
    exports.resetProcessor();
    // PG, AM, WP, NE, ET, MP, PE; OSXSAVE, FSGSBASE, OSXMMEXCPT, OSFXSR, PGE, PAE; NXE, LMA, LME, SCE.
    this.setQuad(vp.CR0, 0x8005_0033n);
    this.setQuad(vp.CR4, 0x5_06a0n);
    this.setQuad(vp.EFER, 0xd01n);
    this.setQuad(vp.XCR0, this.model === "v3" ? 7n : 3n);
    this.setQuad(vp.CR3, BigInt(PAGE_TABLES));
    this.#setSegment(vp.GDTR, 0, KERNEL_BASE + BigInt(GDT), 0x7f, 0);
    this.#setSegment(vp.IDTR, 0, KERNEL_BASE + BigInt(IDT), 0xfff, 0);
    this.#setSegment(segmentAt(LDTR), LDT_SELECTOR, KERNEL_BASE + BigInt(LDT_AT), LDT.length * 8 - 1, 0x82);
    this.#setSegment(segmentAt(TR), TSS_SELECTOR, KERNEL_BASE + BigInt(TSS), 0x67, 0x8b);
    SELECTORS.forEach((name, i) => this.#loadSegment(i, name === "cs" ? KERNEL_CODE : KERNEL_DATA));
    exports.stateChanged();
  }

  setQuad(offset: number, value: bigint): void {
    this.state.writeBigUInt64LE(BigInt.asUintN(64, value), offset);
  }

  /** The physical address of the entry that maps a 4 KiB page. Tables above it are made as needed. */
  entryOf(address: bigint): number {
    let table = PAGE_TABLES;
    for (let shift = 39n; ; shift -= 9n) {
      const entry = table + Number((address >> shift) & 511n) * 8;
      if (shift === 12n) return entry;
      if (this.ram.readUInt32LE(entry) === 0) {
        this.ram.writeUInt32LE(this.#nextTable | Number(PRESENT | WRITABLE | USER), entry);
        this.#nextTable += PAGE;
      }
      table = this.ram.readUInt32LE(entry) & ~0xfff;
    }
  }

  map(address: bigint, physical: number, bits: bigint): void {
    this.ram.writeBigUInt64LE(BigInt(physical) | bits, this.entryOf(address));
    this.cpu.exports.shootDownTlbs(0, false);
  }

  /** Sends a vector to the test's own code instead of halting. It runs on the handlers' stack. */
  setHandler(vector: number, address: bigint, dpl = 0): void {
    const low = (address & 0xffffn) | (BigInt(KERNEL_CODE) << 16n) | (BigInt(0x8e01 | (dpl << 13)) << 32n);
    this.ram.writeBigUInt64LE(low | (((address >> 16n) & 0xffffn) << 48n), IDT + vector * 16);
    this.ram.writeBigUInt64LE(address >> 32n, IDT + vector * 16 + 8);
  }

  /**
   * Enters the state with IRETQ, at the privilege of its CS, and runs until an exception or interrupt that has
   * no handler of the test's. Returns the state at that moment. The TLB and translated code stay as they are.
   */
  run(registers: Registers): Registers {
    this.#load(registers);
    this.#giveUpAt = this.#clockReads + this.patience;
    const reason = this.cpu.exports.run();
    const rip = this.state.readBigUInt64LE(vp.RIP);
    const vector = Number(rip - KERNEL_BASE) - STUBS - 1;
    Atomics.store(this.#attention, 0, 0);
    if (reason === vp.EXIT_HALTED && vector >= 0 && vector < 256) return this.#store(vector);
    this.reset();
    const cause = { [vp.EXIT_ATTENTION]: "ran for too long", [vp.EXIT_TRIPLE_FAULT]: "triple-faulted" }[reason] ?? "stopped";
    throw new Error(`the ${this.engine} ${cause} at ${rip.toString(16)}`);
  }

  #buildTables(): void {
    const { ram } = this;
    for (let at = 0; at < 2 << 20; at += PAGE) {
      ram.writeBigUInt64LE(BigInt(at) | PRESENT | WRITABLE | GLOBAL, this.entryOf(KERNEL_BASE + BigInt(at)));
    }
    [0xc09b, 0xa09b, 0xc093, 0xc0fb, 0xc0f3, 0xa0fb].forEach((attributes, i) => {
      ram.writeBigUInt64LE(descriptor(0, 0xf_ffff, attributes), GDT + 8 + i * 8);
    });
    for (const [selector, at, limit, type] of [
      [TSS_SELECTOR, TSS, 0x67, 0x8b],
      [LDT_SELECTOR, LDT_AT, LDT.length * 8 - 1, 0x82],
    ] as const) {
      ram.writeBigUInt64LE(descriptor(0x8000_0000 + at, limit, type), GDT + selector);
      ram.writeUInt32LE(0xffff_ffff, GDT + selector + 8);
    }
    LDT.forEach((entry, i) => ram.writeBigUInt64LE(entry, LDT_AT + i * 8));
    // RSP0, IST1, and an I/O bitmap that lies past the limit.
    for (const at of [4, 0x24]) ram.writeBigUInt64LE(KERNEL_BASE + BigInt(STACK_TOP), TSS + at);
    ram.writeUInt16LE(0x8000, TSS + 0x66);
    for (let vector = 0; vector < 256; vector++) {
      this.setHandler(vector, KERNEL_BASE + BigInt(STUBS + vector), [3, 4, 0x80].includes(vector) ? 3 : 0);
    }
    ram.fill(HLT, STUBS, ENTRY).set(IRETQ, ENTRY);
  }

  #setSegment(at: number, selector: number, base: bigint, limit: number, attributes: number): void {
    this.state.writeBigUInt64LE(base, at + vp.SEGMENT_BASE);
    this.state.writeUInt32LE(limit, at + vp.SEGMENT_LIMIT);
    this.state.writeUInt16LE(selector, at + vp.SEGMENT_SELECTOR);
    this.state.writeUInt16LE(attributes, at + vp.SEGMENT_ATTRIBUTES);
  }

  #loadSegment(index: number, selector: number): void {
    const at = (selector & 4 ? LDT_AT : GDT) + (selector & ~7);
    const [low, high] = [this.ram.readUInt32LE(at), this.ram.readUInt32LE(at + 4)];
    const base = (low >>> 16) | ((high & 0xff) << 16) | (high & 0xff00_0000);
    const limit = (low & 0xffff) | (high & 0xf_0000);
    const attributes = (high >>> 8) & 0xf0ff;
    this.#setSegment(segmentAt(index), selector, BigInt(base >>> 0), attributes & 0x8000 ? limit * PAGE + 0xfff : limit, attributes);
  }

  #load(registers: Registers): void {
    const { state, ram } = this;
    const { bytes } = registers;
    bytes.copy(state, vp.GPR, AT.general, AT.general + 128);
    for (let i = 0; i < 16; i++) state.set(registers.ymm(i), xmmAt(i));
    bytes.copy(state, vp.MXCSR, AT.mxcsr, AT.mxcsr + 4);
    // The control word, the status word and the tags are in the same order in both.
    bytes.copy(state, vp.X87_CONTROL, AT.fcw, AT.ftw + 1);
    state.fill(0, vp.X87_LAST_OPCODE, vp.X87_LAST_OPERAND + 8);
    const top = bytes.readUInt16LE(AT.fsw) >> 11;
    for (let i = 0; i < 8; i++) bytes.copy(state, vp.X87_REGISTERS + ((top + i) & 7) * 16, AT.st + i * 16, AT.st + i * 16 + 10);

    SELECTORS.forEach((name, i) => name === "cs" || name === "ss" || this.#loadSegment(i, registers.selector(name)));
    bytes.copy(state, segmentAt(4) + vp.SEGMENT_BASE, AT.fsBase, AT.fsBase + 8);
    bytes.copy(state, segmentAt(5) + vp.SEGMENT_BASE, AT.gsBase, AT.gsBase + 8);

    const frame = [registers.rip, registers.selector("cs"), registers.flags, registers.get("rsp"), registers.selector("ss")];
    frame.forEach((value, i) => ram.writeBigUInt64LE(BigInt(value), ENTRY_FRAME + i * 8));
    this.setQuad(vp.RSP, KERNEL_BASE + BigInt(ENTRY_FRAME));
    this.setQuad(vp.RIP, KERNEL_BASE + BigInt(ENTRY));
    state[vp.HALTED] = 0;
  }

  #store(vector: number): Registers {
    const { state, ram } = this;
    const registers = new Registers();
    const { bytes } = registers;
    state.copy(bytes, AT.general, vp.GPR, vp.GPR + 128);
    for (let i = 0; i < 16; i++) registers.setYmm(i, state.subarray(xmmAt(i), xmmAt(i + 1)));
    state.copy(bytes, AT.mxcsr, vp.MXCSR, vp.MXCSR + 4);
    state.copy(bytes, AT.fcw, vp.X87_CONTROL, vp.X87_TAGS + 1);
    const top = bytes.readUInt16LE(AT.fsw) >> 11;
    for (let i = 0; i < 8; i++) {
      const at = vp.X87_REGISTERS + ((top + i) & 7) * 16;
      state.copy(bytes, AT.st + i * 16, at, at + 10);
    }
    SELECTORS.forEach((name, i) => registers.setSelector(name, state.readUInt16LE(segmentAt(i) + vp.SEGMENT_SELECTOR)));
    state.copy(bytes, AT.fsBase, segmentAt(4), segmentAt(4) + 8);
    state.copy(bytes, AT.gsBase, segmentAt(5), segmentAt(5) + 8);

    const frame = STACK_TOP - FRAME_SIZE;
    registers.rip = ram.readBigUInt64LE(frame);
    registers.setSelector("cs", ram.readUInt16LE(frame + 8));
    registers.flags = ram.readUInt32LE(frame + 16);
    registers.set("rsp", ram.readBigUInt64LE(frame + 24));
    registers.setSelector("ss", ram.readUInt16LE(frame + 32));
    bytes.writeUInt16LE(vector, AT.vector);
    if (state.readUInt16LE(vp.RSP) !== frame) ram.copy(bytes, AT.errorCode, frame - 8, frame);
    if (vector === 14) state.copy(bytes, AT.cr2, vp.CR2, vp.CR2 + 8);
    return registers;
  }
}

function xmmAt(index: number): number {
  return vp.XMM + index * vp.VECTOR_SIZE;
}

function segmentAt(index: number): number {
  return vp.SEGMENTS + index * vp.SEGMENT_SIZE;
}
