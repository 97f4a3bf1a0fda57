// An instruction that faults records the exception here and returns, with no register changed.
// Its caller checks `faulted()` after each step that can fault.

import { FAULTED } from "../../../src/abi/vp";

export const VECTOR_DE: u32 = 0;
export const VECTOR_DB: u32 = 1;
export const VECTOR_NMI: u32 = 2;
export const VECTOR_BP: u32 = 3;
export const VECTOR_OF: u32 = 4;
export const VECTOR_BR: u32 = 5;
export const VECTOR_UD: u32 = 6;
export const VECTOR_NM: u32 = 7;
export const VECTOR_DF: u32 = 8;
export const VECTOR_TS: u32 = 10;
export const VECTOR_NP: u32 = 11;
export const VECTOR_SS: u32 = 12;
export const VECTOR_GP: u32 = 13;
export const VECTOR_PF: u32 = 14;
export const VECTOR_MF: u32 = 16;
export const VECTOR_AC: u32 = 17;
export const VECTOR_XM: u32 = 19;
/** Not an exception: the VMM has abandoned the instruction, which starts again with nothing delivered. */
export const VECTOR_ABANDONED: u32 = 256;

export let faultVector: u32 = 0;
export let faultCode: u32 = 0;
/** For a page fault, what CR2 becomes when it is delivered. */
export let faultAddress: u64 = 0;

@inline export function faulted(): bool {
  return load<u8>(FAULTED) != 0;
}

@inline export function clearFault(): void {
  store<u8>(FAULTED, 0);
}

/** Records an exception, unless the instruction has raised one already. */
export function raise(vector: u32, code: u32 = 0): void {
  if (faulted()) return;
  store<u8>(FAULTED, 1);
  faultVector = vector;
  faultCode = code;
}

export function raiseGp(code: u32): void {
  raise(VECTOR_GP, code);
}

export function raiseUd(): void {
  raise(VECTOR_UD);
}

export function raisePageFault(address: u64, code: u32): void {
  if (faulted()) return;
  faultAddress = address;
  raise(VECTOR_PF, code);
}
