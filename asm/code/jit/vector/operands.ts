// The operands of SSE instructions.

import { GPR, RIP } from "../../../../src/abi/vp";
import { IN_MEMORY, Instruction } from "../../../cpu/decode/instruction";
import { MODE_NO_VECTORS } from "../../../cpu/state/mode";
import { FS } from "../../../cpu/state/registers";
import { isXmm, usesMmx } from "../../../cpu/vector/operands";
import { constant, memoryArgument, op, set, simd, TEMPORARY_VECTOR, withConstant } from "../code";
import { bailIf, loadLocated, locatedOffset, locateOperand, pushLinearAddress, pushLocated, pushOffset } from "../memory";
import { pushOperand } from "../operands";
import { cachedSlot } from "../registers";
import { unit } from "../unit";
import * as w from "../wasm";
import { LOAD32_ZERO, LOAD64_ZERO, pushZeros, replaceLane } from "./simd";

/** Holds a second operand that is not an XMM register. */
const SOURCE: u32 = TEMPORARY_VECTOR;
export const SPARE: u32 = TEMPORARY_VECTOR + 1;
export const OTHER_SPARE: u32 = TEMPORARY_VECTOR + 2;
/** Only guards.ts may use this local. */
export const GUARDED: u32 = TEMPORARY_VECTOR + 3;

/** Whether the instruction may run inline. If so, it can fault only on its memory operand. */
export function mayInline(i: Instruction): bool {
  return !(unit.mode & MODE_NO_VECTORS) && !usesMmx(i);
}

/** Bails unless a memory operand of 16 bytes is aligned. */
export function requireAlignment(i: Instruction): void {
  if (!(i.first == IN_MEMORY && i.size == 16) && !(i.second == IN_MEMORY && i.secondSize == 16)) return;
  if (i.segment >= FS) {
    pushLinearAddress(i);
    op(w.WRAP);
  } else if (i.base == RIP - GPR) {
    // A region's base is aligned to a page, so the offset alone decides the alignment.
    if (!((i.displacement + unit.nextOffset) & 15)) return;
    constant(1);
  } else {
    // The test leaves out the displacement's multiple of 16. Neighbouring accesses then have the same test, and the engine keeps one.
    pushOffset(i, 4, -(i.displacement & ~15));
  }
  withConstant(w.AND, 15);
  bailIf();
}

/** The slot of the first operand, which is an XMM register. */
@inline export function firstSlot(i: Instruction): u32 {
  return cachedSlot(i.first);
}

/** The slot of a vector with the second operand: an XMM register whole, or anything else zero-extended. It may bail. */
export function secondSlot(i: Instruction): u32 {
  const size = <u32>i.secondSize;
  if (isXmm(i.second)) return cachedSlot(i.second);
  if (i.second != IN_MEMORY || size < 4) {
    pushZeros();
    pushOperand(i, i.second, size);
    replaceLane(size, 0);
  } else if (size == 16) {
    locateOperand(i, size, false);
    loadLocated();
  } else {
    locateOperand(i, size, false);
    pushLocated();
    simd(size == 8 ? LOAD64_ZERO : LOAD32_ZERO);
    memoryArgument(locatedOffset());
  }
  set(SOURCE);
  return SOURCE;
}

/** Whether the result is a vector. If not, it is an integer of the first operand's size. */
@inline export function givesVector(i: Instruction): bool {
  return isXmm(i.first) || i.size == 16;
}
