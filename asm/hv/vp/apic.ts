// The local APIC's interrupt logic: which vectors are requested, in service and deliverable.

import {
  APIC_BASE, APIC_DELIVERABLE, APIC_ERRORS, APIC_IRR, APIC_ISR, APIC_LVT_ERROR, APIC_PAGE, APIC_PPR, APIC_SVR, APIC_TMR, APIC_TPR,
} from "../../../src/abi/hv-vp";
import { endSlice } from "../../cpu/state/slice";

export const BASE_X2APIC: u64 = 1 << 10;
export const BASE_ENABLED: u64 = 1 << 11;
export const SVR_ENABLED: u32 = 1 << 8;
export const LVT_MASKED: u32 = 1 << 16;
export const FIRST_VECTOR: u32 = 16;

const ERROR_ILLEGAL_VECTOR: u32 = 1 << 6;

@inline
export function apicRegister(register: u32): u32 {
  return load<u32>(register, APIC_PAGE);
}

@inline
export function setApicRegister(register: u32, value: u32): void {
  store<u32>(register, value, APIC_PAGE);
}

export function isApicEnabled(): bool {
  return (load<u64>(APIC_BASE) & BASE_ENABLED) != 0;
}

export function isX2apic(): bool {
  return (load<u64>(APIC_BASE) & BASE_X2APIC) != 0;
}

/** Sets a vector's bit in the ISR, TMR or IRR, and returns what it was. */
export function exchangeVectorBit(bitmap: u32, vector: u32, value: bool): bool {
  const register = bitmap + (vector >> 5) * 16;
  const bit: u32 = 1 << (vector & 31);
  const word = apicRegister(register);
  setApicRegister(register, value ? word | bit : word & ~bit);
  return (word & bit) != 0;
}

export function highestVector(bitmap: u32): u32 {
  for (let index: i32 = 7; index >= 0; index--) {
    const word = apicRegister(bitmap + index * 16);
    if (word) return index * 32 + 31 - clz(word);
  }
  return 0;
}

/** Call after any change to the IRR, the ISR or the TPR. */
export function updatePriorities(): void {
  const task = apicRegister(APIC_TPR);
  const priority = max(task, highestVector(APIC_ISR) & 0xf0);
  setApicRegister(APIC_PPR, priority);
  const requested = highestVector(APIC_IRR);
  const deliverable = (requested & 0xf0) > priority ? requested : 0;
  if (deliverable && !hasInterrupt()) endSlice();
  store<u32>(APIC_DELIVERABLE, deliverable);
}

export function setTaskPriority(value: u32): void {
  setApicRegister(APIC_TPR, value & 0xff);
  updatePriorities();
}

/** Returns whether the APIC accepted the interrupt. */
export function requestInterrupt(vector: u32, levelTriggered: bool = false): bool {
  if (!(apicRegister(APIC_SVR) & SVR_ENABLED)) return false;
  if (vector < FIRST_VECTOR) {
    reportApicError(ERROR_ILLEGAL_VECTOR);
    return false;
  }
  exchangeVectorBit(APIC_TMR, vector, levelTriggered);
  if (!exchangeVectorBit(APIC_IRR, vector, true)) updatePriorities();
  return true;
}

export function reportApicError(error: u32): void {
  store<u32>(APIC_ERRORS, load<u32>(APIC_ERRORS) | error);
  const entry = apicRegister(APIC_LVT_ERROR);
  if (!(entry & LVT_MASKED) && (entry & 0xff) >= FIRST_VECTOR) requestInterrupt(entry & 0xff);
}

@inline
export function hasInterrupt(): bool {
  return load<u32>(APIC_DELIVERABLE) != 0;
}

export function readCr8(): u64 {
  return apicRegister(APIC_TPR) >> 4;
}

export function writeCr8(value: u64): void {
  setTaskPriority(<u32>value << 4);
}
