// What an operation reads (the control bits) and leaves behind (the flags). Bit positions are the processor's.

export const INVALID: u32 = 0x01;
export const DENORMAL: u32 = 0x02;
export const DIVIDE_BY_ZERO: u32 = 0x04;
export const OVERFLOW: u32 = 0x08;
export const UNDERFLOW: u32 = 0x10;
export const INEXACT: u32 = 0x20;
export const EXCEPTIONS: u32 = 0x3f;
/** The exceptions that are found before a result is computed. */
export const OPERAND_EXCEPTIONS: u32 = INVALID | DENORMAL | DIVIDE_BY_ZERO;
/** Rounding made the magnitude larger. This is the x87's C1. */
export const ROUNDED_UP: u32 = 0x200;

export const NEAREST: u32 = 0;
export const DOWN: u32 = 1;
export const UP: u32 = 2;
export const TOWARD_ZERO: u32 = 3;

export const DENORMALS_ARE_ZERO: u32 = 0x40;
export const MASK_SHIFT: u32 = 7;
export const ROUNDING_SHIFT: u32 = 13;
export const FLUSH_TO_ZERO: u32 = 0x8000;
/** Of two NaNs, take the larger, as the x87 does, and not the first. */
export const LARGER_NAN: u32 = 0x10000;

/** These are WebAssembly globals, so each processor has its own. */
export class Environment {
  /** Laid out as MXCSR, with LARGER_NAN above it. */
  static control: u32 = 0;
  static flags: u32 = 0;
}

@inline export function begin(control: u32): void {
  Environment.control = control;
  Environment.flags = 0;
}

@inline export function signal(flags: u32): void {
  Environment.flags |= flags;
}

@inline export function isMasked(exception: u32): bool {
  return (Environment.control & (exception << MASK_SHIFT)) != 0;
}

@inline export function roundingMode(): u32 {
  return (Environment.control >> ROUNDING_SHIFT) & 3;
}
