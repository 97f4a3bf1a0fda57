// Instantiates the processor's module, and describes what it exports.
import type { CpuModel } from "../cpu-model.ts";
import type { JitNews } from "../vp-protocol.ts";
import { engineFuses } from "./fused-probe.ts";
import { createJitHost } from "./jit-host.ts";

/** A block is translated after this many runs. Translating it costs about as much as interpreting it that often. */
const HOT_THRESHOLD = 500;

/** The exports of asm/index.ts that do not concern the hypervisor. Offsets and `EXIT_*` reasons are in src/abi/vp.ts. */
export interface CpuCore {
  run(): number;
  /** Runs one instruction for a debugger. The result is that of `run`, or zero. */
  runOne(): number;
  /** `kinds` are `TRAP_*` bits. Call `stateChanged` before the next run. */
  addTrap(kinds: number, address: bigint, length: bigint): void;
  clearTraps(): void;
  /** After `EXIT_TRAP`, the trap's place in the order in which they were added. */
  lastTrap(): number;
  resetProcessor(): void;
  /** Call it after writing registers, page tables or the table of regions. */
  stateChanged(): void;
  readRflags(): bigint;
  writeRflags(value: bigint): void;
  raiseNmi(): void;
  /** Empties the TLBs of the processor at an index. For another processor than this, `awaitAnswers` must follow. */
  shootDownTlbs(vp: number, keepsGlobal: boolean): void;
  /** Call it after writing code into memory without marking its pages. */
  dropAllCode(): void;
  /** How many instructions run between two looks at the platform. */
  setSliceLength(instructions: number): void;
  /** Decodes bytes of the shared memory as 2-, 4- or 8-byte code. Returns the form's index times 256, plus the length. */
  examine(offset: number, codeSize: number): number;
}

interface CpuInternals {
  table: WebAssembly.Table;
  initialize(): void;
  arenaAddress(): number;
  createProcessor(level: number): void;
  allowFusedCode(): void;
  enableJit(hotThreshold: number, batched: boolean): void;
  describeForm(index: number): number;
}

/** A row of the instruction table. asm/cpu/decode/table.ts explains the notation. */
export interface InstructionForm {
  encoding: string;
  mnemonic: string;
  operands: string;
  attributes: string;
}

export interface CpuOptions {
  /** Linked for the arena that this processor is to use. */
  module: WebAssembly.Module;
  memory: WebAssembly.Memory;
  /** The hypervisor's imports. */
  imports: WebAssembly.Imports;
  model: CpuModel;
  jit: boolean;
  /** False keeps the JIT from using relaxed SIMD for FMA, even on an engine whose relaxed SIMD rounds once. */
  relaxedSimd?: boolean;
  /** How often a block is interpreted before it is translated. With this given, translation is not batched. */
  hotThreshold?: number;
  onJitNews?: (news: JitNews) => void;
}

export interface Cpu<Exports> {
  exports: CpuCore & Exports;
  forms(): InstructionForm[];
}

/** An AssemblyScript string: UTF-16, after its length in bytes. */
function readString(memory: WebAssembly.Memory, pointer: number): string {
  if (!pointer) return "";
  const bytes = new DataView(memory.buffer).getUint32(pointer - 4, true);
  return String.fromCharCode(...new Uint16Array(memory.buffer, pointer, bytes / 2));
}

/** Makes a processor in the arena that the module was linked for. An arena can have only one. */
export function instantiateCpu<Exports = unknown>(options: CpuOptions): Cpu<Exports> {
  const { module, memory, imports, model, jit, relaxedSimd = true, hotThreshold, onJitNews } = options;
  const abort = (message: number, file: number, line: number): never => {
    throw new Error(`the processor failed at ${readString(memory, file)}:${line}: ${readString(memory, message)}`);
  };
  // `getRandomValues` refuses a view of shared memory.
  const fillRandom = (offset: number, length: number): void => {
    new Uint8Array(memory.buffer).set(crypto.getRandomValues(new Uint8Array(length)), offset);
  };
  const words = new Int32Array(memory.buffer);
  const waitWhile = (address: number, value: number, ms: number): void => void Atomics.wait(words, address >>> 2, value, ms);
  const compiler = { ...createJitHost(memory, () => exports, onJitNews) };
  const instance = new WebAssembly.Instance(module, { ...imports, compiler, env: { memory, abort, fillRandom, waitWhile } });
  const exports: CpuCore & CpuInternals & Exports = instance.exports as unknown as CpuCore & CpuInternals & Exports;
  exports.initialize();
  exports.createProcessor(model === "v2" ? 2 : 3);
  if (jit && relaxedSimd && engineFuses()) exports.allowFusedCode();
  if (jit) exports.enableJit(hotThreshold ?? HOT_THRESHOLD, hotThreshold === undefined);
  exports.resetProcessor();

  function forms(): InstructionForm[] {
    const rows: InstructionForm[] = [];
    for (let text; (text = exports.describeForm(rows.length));) {
      const [encoding = "", mnemonic = "", operands = "", attributes = ""] = readString(memory, text).split("\t");
      rows.push({ encoding, mnemonic, operands, attributes });
    }
    return rows;
  }
  return { exports, forms };
}
