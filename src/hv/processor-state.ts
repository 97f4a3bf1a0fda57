// A processor's registers as plain data.

/** In the order of their encoding. */
// oxfmt-ignore
export const GENERAL_REGISTERS = [
  "rax", "rcx", "rdx", "rbx", "rsp", "rbp", "rsi", "rdi",
  "r8", "r9", "r10", "r11", "r12", "r13", "r14", "r15",
] as const;
export type GeneralRegister = (typeof GENERAL_REGISTERS)[number];

/** In the order of their encoding, then the two system segments. */
export const SEGMENT_REGISTERS = ["es", "cs", "ss", "ds", "fs", "gs", "ldtr", "tr"] as const;
export type SegmentRegister = (typeof SEGMENT_REGISTERS)[number];

/** A segment register with its hidden part, as in Hyper-V's HV_X64_SEGMENT_REGISTER. */
export interface Segment {
  selector: number;
  base: bigint;
  /** In bytes, already scaled by the granularity bit. */
  limit: number;
  /** Bits 55:40 of the descriptor: type 3:0, S 4, DPL 6:5, P 7, AVL 12, L 13, D/B 14, G 15. */
  attributes: number;
}

export interface DescriptorTable {
  base: bigint;
  limit: number;
}

/** The registers that a loader sets and a debugger shows. Plain data, so it can cross workers. */
export interface ProcessorState extends Record<GeneralRegister, bigint>, Record<SegmentRegister, Segment> {
  rip: bigint;
  rflags: bigint;
  gdtr: DescriptorTable;
  idtr: DescriptorTable;
  cr0: bigint;
  cr2: bigint;
  cr3: bigint;
  cr4: bigint;
  efer: bigint;
}

function realModeSegment(attributes: number): Segment {
  return { selector: 0, base: 0n, limit: 0xffff, attributes };
}

/** The architectural state after a reset. A loader spreads it and overrides what its protocol names. */
export function resetProcessorState(): ProcessorState {
  const general = Object.fromEntries(GENERAL_REGISTERS.map((name) => [name, 0n]));
  return {
    ...(general as Record<GeneralRegister, bigint>),
    rip: 0xfff0n,
    rflags: 2n,
    cs: { selector: 0xf000, base: 0xffff_0000n, limit: 0xffff, attributes: 0x9b },
    es: realModeSegment(0x93),
    ss: realModeSegment(0x93),
    ds: realModeSegment(0x93),
    fs: realModeSegment(0x93),
    gs: realModeSegment(0x93),
    ldtr: realModeSegment(0x82),
    tr: realModeSegment(0x8b),
    gdtr: { base: 0n, limit: 0xffff },
    idtr: { base: 0n, limit: 0xffff },
    cr0: 0x6000_0010n,
    cr2: 0n,
    cr3: 0n,
    cr4: 0n,
    efer: 0n,
  };
}
