// The checks that many system instructions begin with. Each raises its fault and returns false.

import { CR4 } from "../../../src/abi/vp";
import { raiseGp, raiseUd } from "../state/fault";
import { IOPL, systemFlags } from "../state/flags";
import { cpl, usesDescriptors } from "../state/mode";

export const CR4_TSD: u64 = 4;
export const CR4_DE: u64 = 8;
export const CR4_MCE: u64 = 0x40;
export const CR4_PCE: u64 = 0x100;
export const CR4_UMIP: u64 = 0x800;
export const CR4_FSGSBASE: u64 = 0x1_0000;

/** Raises #GP(0) unless the condition holds. */
@inline export function permits(condition: bool): bool {
  if (!condition) raiseGp(0);
  return condition;
}

/** Raises #UD unless the condition holds. */
@inline export function defines(condition: bool): bool {
  if (!condition) raiseUd();
  return condition;
}

@inline export function cr4Has(bit: u64): bool {
  return (load<u64>(CR4) & bit) != 0;
}

@inline export function requireKernel(): bool {
  return permits(cpl == 0);
}

@inline export function requireProtectedMode(): bool {
  return defines(usesDescriptors());
}

/** For the instructions that CR4.UMIP keeps from user mode. */
@inline export function requireUmipAllows(): bool {
  return permits(cpl == 0 || !cr4Has(CR4_UMIP));
}

/** Unlike the checks above, this only tests, and raises no fault. */
@inline export function hasIoPrivilege(): bool {
  return cpl <= (systemFlags() & IOPL) >> 12;
}
