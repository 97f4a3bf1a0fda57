// The operands of vector instructions.

import { GPR, RIP, UPPER_HALF } from "../../../../src/abi/vp";
import { IN_MEMORY, Instruction } from "../../../cpu/decode/instruction";
import { isAvxEnabled, MODE_NO_VECTORS, setAssumesAvx } from "../../../cpu/state/mode";
import { FS } from "../../../cpu/state/registers";
import { isXmm, usesMmx } from "../../../cpu/vector/operands";
import { constant, memoryArgument, op, RegisterSet, set, simd, TEMPORARY_VECTOR, withConstant } from "../code";
import { bailIf } from "../exits";
import { locatedOffset, locateOperand, pushLinearAddress, pushLocated, pushOffset } from "../memory";
import { pushOperand } from "../operands";
import { cachedSlot, clearHalves, setWhole, slotOf, uncleared } from "../registers";
import { unit } from "../unit";
import * as w from "../wasm";
import { loadOfSize, pushZeros, replaceLane } from "./simd";

/** Holds a second operand that is not an XMM register. */
export const SOURCE: u32 = TEMPORARY_VECTOR;
export const SPARE: u32 = TEMPORARY_VECTOR + 1;
export const OTHER_SPARE: u32 = TEMPORARY_VECTOR + 2;
/** Only guards.ts may use this local. */
export const GUARDED: u32 = TEMPORARY_VECTOR + 3;

/** As the location of a second operand, this says that SOURCE holds it already. */
export const IN_SOURCE: usize = 2;

/** Whether the instruction may run inline. If so, it can fault only on its memory operand. */
export function mayInline(i: Instruction): bool {
  if (unit.mode & MODE_NO_VECTORS || usesMmx(i) || (i.isVex && !isAvxEnabled())) return false;
  if (i.isVex) setAssumesAvx(true);
  return true;
}

/** Bails unless a memory operand of 16 bytes or more is aligned to its size. */
export function requireAlignment(i: Instruction): void {
  const size: i64 = i.first == IN_MEMORY ? i.size : i.second == IN_MEMORY ? i.secondSize : 0;
  if (size < 16) return;
  if (i.segment >= FS) {
    pushLinearAddress(i);
    op(w.WRAP);
  } else if (i.base == RIP - GPR) {
    // A region's base is aligned to a page, so the offset alone decides the alignment.
    if (!((i.displacement + unit.nextOffset) & (size - 1))) return;
    constant(1);
  } else {
    // The test leaves out the displacement's multiple of that size. Neighbouring accesses then have the same test, and the engine keeps one.
    pushOffset(i, 4, -(i.displacement & -size));
  }
  withConstant(w.AND, size - 1);
  bailIf();
}

/** The slot of the first operand, which is an XMM register. */
@inline export function firstSlot(i: Instruction): u32 {
  return cachedSlot(i.first);
}

/** Loads SOURCE from an offset in the operand that was last located. A `size` of 4 or more is zero-extended. */
export function loadSource(offset: u32, size: u32): u32 {
  pushLocated();
  simd(loadOfSize(size));
  memoryArgument(locatedOffset() + offset);
  set(SOURCE);
  return SOURCE;
}

/** The slot of a vector with the second operand: an XMM register whole, or anything else zero-extended. It may bail. */
export function secondSlot(i: Instruction): u32 {
  const size = <u32>i.secondSize;
  if (isXmm(i.second)) return cachedSlot(i.second);
  if (i.second == IN_SOURCE) return SOURCE;
  if (i.second == IN_MEMORY && size >= 4) {
    locateOperand(i, size, false);
    return loadSource(0, size);
  }
  pushZeros();
  pushOperand(i, i.second, size);
  replaceLane(size, 0);
  set(SOURCE);
  return SOURCE;
}

/** For an instruction that takes its second operand by halves: this, which may bail, and then `secondHalf` for each. */
export function locateSecond(i: Instruction): void {
  if (i.second == IN_MEMORY) locateOperand(i, i.secondSize, false, false);
}

/** The slot of the half at an offset. If that is SOURCE, the next call overwrites it. */
export function secondHalf(i: Instruction, half: u32): u32 {
  return i.second == IN_MEMORY ? loadSource(half, min<u32>(i.secondSize, 16)) : cachedSlot(i.second + half);
}

/** Emits nothing for those that are known to be zero. */
export function clearUpperHalves(slots: RegisterSet): void {
  if (!uncleared(slots)) return;
  pushZeros();
  set(SPARE);
  clearHalves(uncleared(slots), SPARE);
}

/** Pops the result of an instruction with a VEX prefix into its register: the upper half if it has one, and then the lower. */
export function setVexResult(i: Instruction): bool {
  if (i.size == 32) setWhole(i.first + UPPER_HALF);
  else clearUpperHalves(<RegisterSet>1 << slotOf(i.first + UPPER_HALF));
  setWhole(i.first);
  return true;
}

/** Whether the result is a vector. If not, it is an integer of the first operand's size. */
@inline export function givesVector(i: Instruction): bool {
  return isXmm(i.first) || i.size == 16;
}
