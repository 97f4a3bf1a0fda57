// The x87's control and status words. The exception flags and masks are bits 0 to 5 of each.
import { X87_CONTROL, X87_STATUS } from "../../../src/abi/vp";
import { EQUAL, LESS, UNORDERED } from "../softfloat/arithmetic";
import { EXCEPTIONS } from "../softfloat/environment";
import { raise, VECTOR_MF } from "../state/fault";
import { CF, PF, ZF } from "../state/flags";

export const STACK_FAULT: u32 = 0x40;
/** The error summary and its copy, the busy bit. */
export const PENDING: u32 = 0x8080;
export const C0: u32 = 0x100;
export const C1: u32 = 0x200;
export const C2: u32 = 0x400;
export const C3: u32 = 0x4000;
export const CONDITIONS: u32 = C0 | C1 | C2 | C3;
export const TOP_SHIFT: u32 = 11;
export const TOP_MASK: u32 = 7 << TOP_SHIFT;

export const INITIAL_CONTROL: u32 = 0x37f;

@inline export function controlWord(): u32 {
  return load<u16>(X87_CONTROL);
}

@inline export function statusWord(): u32 {
  return load<u16>(X87_STATUS);
}

/** Replaces the bits of the status word that are in `mask`. */
@inline export function setStatusBits(mask: u32, bits: u32): void {
  store<u16>(X87_STATUS, (statusWord() & ~mask) | bits);
}

/** Loads both words as the processor does: it ignores reserved bits, and works out the error summary itself. */
export function loadControlAndStatus(control: u32, status: u32): void {
  store<u16>(X87_CONTROL, (control & 0x1f3f) | 0x40);
  store<u16>(X87_STATUS, (status & ~PENDING) | (status & ~control & EXCEPTIONS ? PENDING : 0));
}

/** Raises #MF, and returns true, if an earlier instruction left an unmasked exception. */
@inline export function raisePendingException(): bool {
  const pending = (statusWord() & ~controlWord() & EXCEPTIONS) != 0;
  if (pending) raise(VECTOR_MF);
  return pending;
}

/** How a comparison shows in RFLAGS. The x87's C0, C2 and C3 are the same bits, 8 places up. */
@inline export function relationFlags(relation: i32): u32 {
  return relation == UNORDERED ? ZF | PF | CF : relation == EQUAL ? ZF : relation == LESS ? CF : 0;
}
