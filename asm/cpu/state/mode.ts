// The processor's mode. It follows from the system registers, but is needed too often to be derived each time.

import { EMPTY_TLB, KERNEL_TLB, USER_TLB } from "../../../src/abi/arena";
import { CR0, CR4, DR7, EFER, LEAVE_BLOCK, MODE, MXCSR, XCR0 } from "../../../src/abi/vp";
import { AC, systemFlags, TF, VM } from "./flags";
import {
  ATTRIBUTE_BIG, ATTRIBUTE_LONG, CR0_AM, CR0_EM, CR0_PE, CR0_TS, CR4_OSFXSR, CR4_OSXSAVE, CS, DS, EFER_LMA, ES, segmentAttributes,
  segmentBase, segmentLimit, SS,
} from "./registers";

// The bits of MODE. Decoded and translated code is valid for one value of it.
export const MODE_USER: u32 = 1;
export const MODE_64: u32 = 2;
export const MODE_32: u32 = 4;
/** 32-bit code whose CS, SS, DS and ES span the whole address space, so that they need no checks. */
export const MODE_FLAT: u32 = 8;
/** Each instruction and access is watched: for single-step, breakpoints or alignment checks. */
export const MODE_CAREFUL: u32 = 16;
/** Vector instructions may fault on more than memory: because of a control register, or an exception that MXCSR unmasks. */
export const MODE_NO_VECTORS: u32 = 32;

export const MXCSR_MASKS: u32 = 0x1f80;
const XCR0_AVX: u32 = 4;

/** Translated code takes it for granted that AVX is enabled. Until some does, a guest that leaves AVX off keeps fast SSE. */
let assumesAvx: bool = false;

export let cpl: u32 = 0;
/** The default size of an address, in bytes: 8 exactly in 64-bit mode. */
export let codeSize: u32 = 2;
/** The size of the stack pointer, in bytes. */
export let stackSize: u32 = 2;
/** The buffer in which ordinary accesses look. */
export let activeTlb: usize = KERNEL_TLB;

@inline export function mode(): u32 {
  return load<u8>(MODE);
}

@inline export function longModeActive(): bool {
  return (load<u64>(EFER) & EFER_LMA) != 0;
}

/** False in real mode and in virtual-8086 mode, where a segment is its selector times 16. */
@inline export function usesDescriptors(): bool {
  return (load<u64>(CR0) & CR0_PE) != 0 && !(systemFlags() & VM);
}

@inline export function isAvxEnabled(): bool {
  return (load<u64>(CR4) & CR4_OSXSAVE) != 0 && (load<u32>(XCR0) & XCR0_AVX) != 0 && usesDescriptors();
}

export function setAssumesAvx(value: bool): void {
  assumesAvx = value;
}

@inline export function checksAlignment(): bool {
  return cpl == 3 && (systemFlags() & AC) != 0 && (load<u64>(CR0) & CR0_AM) != 0;
}

/** Present, at zero, 4 GiB long, and readable code or writable data that expands up. */
function isFlat(segment: u32): bool {
  const kind = segmentAttributes(segment) & (segment == CS ? 0x8a : 0x8e);
  return kind == (segment == CS ? 0x8a : 0x82) && <u32>segmentBase(segment) == 0 && segmentLimit(segment) == u32.MAX_VALUE;
}

/**
 * Call it after a change to CS, SS, DS, ES, CR0, CR4, XCR0, EFER, DR7 or the flags TF, VM and AC.
 * The privilege level is the DPL of SS, so a null SS must carry one too.
 */
export function updateMode(): void {
  const code = segmentAttributes(CS);
  const stack = segmentAttributes(SS);
  const cr0 = load<u64>(CR0);
  cpl = !(cr0 & CR0_PE) ? 0 : systemFlags() & VM ? 3 : (stack >> 5) & 3;
  let next = cpl == 3 ? MODE_USER : 0;
  if (code & ATTRIBUTE_LONG && longModeActive()) {
    codeSize = stackSize = 8;
    next |= MODE_64;
  } else {
    codeSize = code & ATTRIBUTE_BIG ? 4 : 2;
    stackSize = stack & ATTRIBUTE_BIG ? 4 : 2;
    if (codeSize == 4) next |= MODE_32;
    if (codeSize == 4 && stackSize == 4 && isFlat(CS) && isFlat(SS) && isFlat(DS) && isFlat(ES)) next |= MODE_FLAT;
  }
  if (systemFlags() & TF || load<u8>(DR7) || checksAlignment()) next |= MODE_CAREFUL;
  if (cr0 & (CR0_EM | CR0_TS) || !(load<u64>(CR4) & CR4_OSFXSR) || ~load<u32>(MXCSR) & MXCSR_MASKS) next |= MODE_NO_VECTORS;
  if (assumesAvx && !isAvxEnabled()) next |= MODE_NO_VECTORS;
  activeTlb = next & MODE_CAREFUL ? EMPTY_TLB : cpl == 3 ? USER_TLB : KERNEL_TLB;
  if (next != mode()) store<u8>(LEAVE_BLOCK, load<u8>(LEAVE_BLOCK) | LEAVE_MODE);
  store<u8>(MODE, next);
}

export function setMxcsr(value: u32): void {
  const changed = load<u32>(MXCSR) ^ value;
  store<u32>(MXCSR, value);
  if (changed & MXCSR_MASKS) updateMode();
}

// The bits of LEAVE_BLOCK.
/** The mode has changed. Translated code may go straight on to other translated code. */
export const LEAVE_MODE: u32 = 1;
/** The run loop has work, or code or its mapping has changed. */
export const LEAVE_TO_LOOP: u32 = 2;

/** Makes the processor look up its code afresh after this instruction. */
@inline export function leaveBlock(): void {
  store<u8>(LEAVE_BLOCK, LEAVE_TO_LOOP);
}
