// Guest registers in locals. A register is loaded when it is first read, and a changed one is stored
// before the next point at which the code may leave. So leaving takes no code of its own.

import { GPR, UPPER_HALF, VECTOR_SHIFT, XMM } from "../../../src/abi/vp";
import {
  access, beginFixedStore, constant, FIRST_UPPER_HALF, FIRST_VECTOR, get, loadFixed, memoryArgument, op, RegisterSet, set, simd, sized,
  withConstant,
} from "./code";
import { preserveFlagOperands } from "./flags";
import * as w from "./wasm";
import { registerChanged } from "./windows";

/** The registers whose values are in their locals. */
export let cached: RegisterSet = 0;
/** The registers whose locals are newer than memory. */
let dirty: RegisterSet = 0;
/** The registers that the block read before it wrote them. */
export let loaded: RegisterSet = 0;
/** The registers that the block has written. */
export let written: RegisterSet = 0;
/** The upper halves that the block has set to zero. */
let cleared: RegisterSet = 0;

/** Starts a block with these registers in their locals. */
export function assumeCached(slots: RegisterSet): void {
  cached = slots;
  dirty = loaded = written = cleared = 0;
}

/** Call it after `storeRegisters` and a call that may change any register. */
export function forgetRegisters(): void {
  cached = cleared = 0;
}

/** The slot of a general register or of half a vector register, from an operand's location. */
@inline export function slotOf(location: usize): u32 {
  if (location < <usize>XMM) return (location - GPR) >> 3;
  return ((location - XMM) & UPPER_HALF ? FIRST_UPPER_HALF : FIRST_VECTOR) + ((location - XMM) >> VECTOR_SHIFT);
}

@inline export function isHighByte(location: usize): bool {
  return (location & 1) != 0;
}

function transfer(slot: u32, storing: bool): void {
  if (slot < FIRST_VECTOR) return access(storing ? w.I64_STORE : w.I64_LOAD, GPR + (slot << 3));
  simd(storing ? w.V128_STORE : w.V128_LOAD);
  memoryArgument(XMM + ((slot & 15) << VECTOR_SHIFT) + (slot >= FIRST_UPPER_HALF ? UPPER_HALF : 0));
}

/** Emits loads of these registers, and does not record them as cached. Use it in code that only one path runs. */
export function emitLoads(slots: RegisterSet): void {
  for (; slots; slots &= slots - 1) {
    constant(0);
    transfer(<u32>ctz(slots), false);
    set(<u32>ctz(slots));
  }
}

export function cacheRegisters(slots: RegisterSet): void {
  emitLoads(slots & ~cached);
  loaded |= slots & ~cached;
  cached |= slots;
}

export function storeRegisters(): void {
  for (; dirty; dirty &= dirty - 1) {
    beginFixedStore();
    get(<u32>ctz(dirty));
    transfer(<u32>ctz(dirty), true);
  }
}

/** The register's slot, with its value in it. Do not first read a register inside an `if`. */
export function cachedSlot(location: usize): u32 {
  cacheRegisters(<RegisterSet>1 << slotOf(location));
  return slotOf(location);
}

/** Pushes a general register, as the type for the size. */
export function getRegister(location: usize, size: u32): void {
  get(cachedSlot(location));
  if (size != 8) op(w.WRAP);
  if (isHighByte(location)) withConstant(w.SHR_U, 8);
}

/** Pops a whole register: an i64, or a v128 for half a vector register. */
export function setWhole(location: usize): void {
  const slot = slotOf(location);
  preserveFlagOperands(slot);
  registerChanged(slot);
  set(slot);
  cached |= <RegisterSet>1 << slot;
  dirty |= <RegisterSet>1 << slot;
  written |= <RegisterSet>1 << slot;
  cleared &= ~(<RegisterSet>1 << slot);
}

/** The upper halves of the first `count` vector registers. */
@inline export function upperHalves(count: u32): RegisterSet {
  return ((<RegisterSet>1 << count) - 1) << FIRST_UPPER_HALF;
}

/** Those of the upper halves that may not be zero. */
@inline export function uncleared(slots: RegisterSet): RegisterSet {
  return slots & ~cleared;
}

/** Stores a local that holds zeros to these upper halves. They are seldom read before they are written, so they get no locals. */
export function clearHalves(slots: RegisterSet, zeros: u32): void {
  cached &= ~slots;
  dirty &= ~slots;
  cleared |= slots;
  for (; slots; slots &= slots - 1) {
    beginFixedStore();
    get(zeros);
    transfer(<u32>ctz(slots), true);
  }
}

/** Pops a value of the type for the size into a general register. */
export function setRegister(location: usize, size: u32): void {
  if (size < 4) {
    const shift = isHighByte(location) ? 8 : 0;
    const mask: i64 = size == 1 ? 0xff : 0xffff;
    withConstant(w.AND, mask);
    if (shift) withConstant(w.SHL, shift);
    op(w.EXTEND_U);
    get(cachedSlot(location));
    withConstant(w.AND, ~(mask << shift), 8);
    sized(w.OR, 8);
  } else if (size == 4) {
    op(w.EXTEND_U);
  }
  setWhole(location);
}

/** Pushes half a vector register. `setWhole` is its counterpart. */
export function getVector(location: usize): void {
  get(cachedSlot(location));
}

/** Pushes a u64 of the processor's state that translated code does not cache. */
export function getState(address: usize): void {
  loadFixed(w.I64_LOAD, address);
}
