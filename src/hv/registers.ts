// Access from TypeScript to one processor's registers.
import { VP_HV_END } from "../abi/hv-vp.ts";
import * as abi from "../abi/vp.ts";
import { type DescriptorTable, GENERAL_REGISTERS, type ProcessorState, type Segment, SEGMENT_REGISTERS } from "./processor-state.ts";

const CR0_PE = 1n;
const CR0_NW = 1n << 29n;
const CR0_CD = 1n << 30n;
const CR0_PG = 1n << 31n;
const CR4_PAE = 1n << 5n;
const EFER_LME = 1n << 8n;
const EFER_LMA = 1n << 10n;
const RFLAGS_DEFINED = 0x3f_7fd7n;

const WORDS: readonly (readonly [Extract<keyof ProcessorState, `r${string}` | `cr${string}` | "efer">, number])[] = [
  ...GENERAL_REGISTERS.map((name, index) => [name, abi.GPR + index * 8] as const),
  ["rip", abi.RIP],
  ["cr0", abi.CR0],
  ["cr2", abi.CR2],
  ["cr3", abi.CR3],
  ["cr4", abi.CR4],
  ["efer", abi.EFER],
];

/** Why no processor can be in this state, if that is so. */
export function stateProblem({ rflags, cr0, cr4, efer }: Pick<ProcessorState, "rflags" | "cr0" | "cr4" | "efer">): string | undefined {
  const paging = (cr0 & CR0_PG) !== 0n;
  const longMode = (efer & EFER_LMA) !== 0n;
  if (rflags & ~RFLAGS_DEFINED || (cr0 | cr4 | efer) >> 32n) return "a reserved bit is set in RFLAGS, CR0, CR4 or EFER";
  if (paging && !(cr0 & CR0_PE)) return "CR0.PG needs CR0.PE";
  if (cr0 & CR0_NW && !(cr0 & CR0_CD)) return "CR0.NW needs CR0.CD";
  if (longMode !== (paging && (efer & EFER_LME) !== 0n)) return "EFER.LMA must be set exactly when EFER.LME and CR0.PG are";
  return longMode && !(cr4 & CR4_PAE) ? "long mode needs CR4.PAE" : undefined;
}

/** What any thread may do with a processor's registers. While the processor runs, two values that it gives may disagree. */
export type ReadonlyRegisters = Pick<Registers, "interruptsEnabled" | "awaitsStartup" | "halted" | "u32" | "word" | "read">;

/**
 * A processor's registers, with those of its APIC, SynIC and timers. Only one thread at a time may use this type: the
 * processor's own while it runs, and the VMM's while it is held or waits in an exit.
 */
export class Registers {
  /** Indexed by the offsets of vp.ts, msrs.ts and hv-vp.ts in src/abi. */
  readonly view: DataView;

  constructor(shared: SharedArrayBuffer, arena: number) {
    this.view = new DataView(shared, arena, VP_HV_END);
  }

  get interruptsEnabled(): boolean {
    return (this.view.getUint32(abi.SYSTEM_FLAGS, true) & 0x200) !== 0;
  }

  get halted(): boolean {
    return this.view.getUint8(abi.HALTED) !== 0;
  }

  /** Whether only a start-up IPI can make the processor run. */
  get awaitsStartup(): boolean {
    return this.view.getUint8(abi.AWAITS_STARTUP) !== 0;
  }

  u32(address: number): number {
    return this.view.getUint32(address, true);
  }

  word(address: number): bigint {
    return this.view.getBigUint64(address, true);
  }

  setWord(address: number, value: bigint): void {
    this.view.setBigUint64(address, value, true);
  }

  increment(counter: number): void {
    this.setWord(counter, this.word(counter) + 1n);
  }

  /** RFLAGS is not stored in one piece, so the caller supplies it. */
  read(rflags: bigint): ProcessorState {
    return Object.fromEntries([
      ...WORDS.map(([name, address]) => [name, this.word(address)]),
      ["rflags", rflags],
      ...SEGMENT_REGISTERS.map((name, index) => [name, this.#segment(abi.SEGMENTS + index * abi.SEGMENT_SIZE)]),
      ["gdtr", this.#table(abi.GDTR)],
      ["idtr", this.#table(abi.IDTR)],
    ]) as ProcessorState;
  }

  write(state: ProcessorState): void {
    for (const [name, address] of WORDS) this.setWord(address, state[name]);
    for (const [index, name] of SEGMENT_REGISTERS.entries()) {
      const address = abi.SEGMENTS + index * abi.SEGMENT_SIZE;
      this.#setTable(address, state[name]);
      this.view.setUint16(address + abi.SEGMENT_SELECTOR, state[name].selector, true);
      this.view.setUint16(address + abi.SEGMENT_ATTRIBUTES, state[name].attributes, true);
    }
    this.#setTable(abi.GDTR, state.gdtr);
    this.#setTable(abi.IDTR, state.idtr);
  }

  #table(address: number): DescriptorTable {
    return { base: this.word(address + abi.SEGMENT_BASE), limit: this.view.getUint32(address + abi.SEGMENT_LIMIT, true) };
  }

  #setTable(address: number, { base, limit }: DescriptorTable): void {
    this.setWord(address + abi.SEGMENT_BASE, base);
    this.view.setUint32(address + abi.SEGMENT_LIMIT, limit, true);
  }

  #segment(address: number): Segment {
    return {
      selector: this.view.getUint16(address + abi.SEGMENT_SELECTOR, true),
      ...this.#table(address),
      attributes: this.view.getUint16(address + abi.SEGMENT_ATTRIBUTES, true),
    };
  }
}
