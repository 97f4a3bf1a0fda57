// Moves, conversions and the stack.

import { RAX, RBP, RDX, RSP } from "../../../../src/abi/vp";
import { IN_MEMORY, Instruction, REX_B } from "../../../cpu/decode/instruction";
import { isNested } from "../../../hv/shared/guest";
import { otherVps } from "../../../hv/shared/processors";
import { addConstant, constant, get, normalize, op, set, sized, tee, temporary, withConstant } from "../code";
import { pushCondition } from "../condition";
import { loadLocated, loadLocatedWith, locateOperand, locateStack, pushLocated, pushOffset, storeLocated } from "../memory";
import { beginUpdate, beginWrite, endUpdate, locateTarget, operandValue, pushOperand, pushTarget } from "../operands";
import { getRegister, setRegister, setWhole, slotOf } from "../registers";
import { translateWith } from "../translators";
import { unit } from "../unit";
import { pushValue } from "../value";
import * as w from "../wasm";
import { registerMoves } from "../windows";

/** Loads memory straight into a whole register. */
function loadExtended(i: Instruction, size: u32, isSigned: bool): void {
  locateOperand(i, size, false);
  if (size == 8) loadLocatedWith(w.I64_LOAD);
  else loadLocatedWith((size == 1 ? w.I64_LOAD8_S : size == 2 ? w.I64_LOAD16_S : w.I64_LOAD32_S) + <u32>!isSigned);
  setWhole(i.first);
}

function move(i: Instruction): bool {
  const size = <u32>i.size;
  if (size >= 4 && i.second == IN_MEMORY) {
    loadExtended(i, size, false);
  } else if (size == 4 && i.first != IN_MEMORY && i.isImmediate(i.second)) {
    constant(<i64>(<u32>i.immediate), 8);
    setWhole(i.first);
  } else {
    beginWrite(i);
    pushOperand(i, i.second, size);
    endUpdate(i);
  }
  return true;
}

function moveExtended(i: Instruction, isSigned: bool): bool {
  const size = <u32>i.size;
  if (i.second == IN_MEMORY && (size == 8 || (size == 4 && !isSigned))) {
    loadExtended(i, i.secondSize, isSigned);
    return true;
  }
  pushOperand(i, i.second, i.secondSize);
  normalize(i.secondSize, isSigned);
  if (size == 8) op(isSigned ? w.EXTEND_S : w.EXTEND_U);
  setRegister(i.first, size);
  return true;
}

function moveIf(i: Instruction): bool {
  pushOperand(i, i.second, i.size);
  getRegister(i.first, i.size);
  pushCondition(i.opcode & 15);
  op(w.SELECT);
  setRegister(i.first, i.size);
  return true;
}

function loadAddress(i: Instruction): bool {
  const size = min<u32>(i.size, i.addressSize);
  pushOffset(i, size);
  setRegister(i.first, size);
  return true;
}

function exchange(i: Instruction): bool {
  if (i.opcode == 0x90 && !(i.prefixes & REX_B)) return true;
  locateTarget(i);
  pushTarget(i);
  set(temporary(i.size));
  beginUpdate(i);
  getRegister(i.second, i.size);
  endUpdate(i);
  get(temporary(i.size));
  setRegister(i.second, i.size);
  return true;
}

/** Swaps the fields of a width that a mask selects with those above them. */
function swapFields(mask: i64, width: u32, size: u32): void {
  tee(temporary(size));
  withConstant(w.AND, mask, size);
  withConstant(w.SHL, width, size);
  get(temporary(size));
  withConstant(w.SHR_U, width, size);
  withConstant(w.AND, mask, size);
  sized(w.OR, size);
}

/** Reverses the value on the stack. It uses the first temporary. */
export function reverseBytes(size: u32): void {
  swapFields(0x00ff_00ff_00ff_00ff, 8, size);
  if (size == 8) swapFields(0x0000_ffff_0000_ffff, 16, size);
  if (size > 2) withConstant(w.ROTL, size << 2, size);
}

function swapBytes(i: Instruction): bool {
  if (i.size == 2) return false;
  getRegister(i.first, i.size);
  reverseBytes(i.size);
  setRegister(i.first, i.size);
  return true;
}

function widenAccumulator(i: Instruction): bool {
  getRegister(RAX, 4);
  if (i.size == 8) op(w.EXTEND_S);
  else normalize(i.size >> 1, true);
  setRegister(RAX, i.size);
  return true;
}

function spreadSign(i: Instruction): bool {
  getRegister(RAX, i.size);
  normalize(i.size, true);
  withConstant(w.SHR_S, i.size == 8 ? 63 : 31, i.size);
  setRegister(RDX, i.size);
  return true;
}

export function moveStackPointer(bytes: i64): void {
  getRegister(RSP, unit.pointerSize);
  addConstant(bytes, unit.pointerSize);
  registerMoves(slotOf(RSP), bytes);
  setRegister(RSP, unit.pointerSize);
}

/** A push goes: this, which may bail, then the value, then `endPush`. */
export function beginPush(): void {
  locateStack(-(<i64>unit.pointerSize), true);
  pushLocated();
}

export function endPush(): void {
  storeLocated();
  moveStackPointer(-(<i64>unit.pointerSize));
}

function push(i: Instruction): bool {
  const size = <u32>i.operandSize;
  if (size != unit.pointerSize) return false;
  const value = operandValue(i, i.first, size, temporary(size));
  beginPush();
  pushValue(value, size);
  endPush();
  return true;
}

function pop(i: Instruction): bool {
  if (i.size != unit.pointerSize || i.first == IN_MEMORY) return false;
  locateStack(0, false);
  loadLocated();
  moveStackPointer(i.size);
  setRegister(i.first, i.size);
  return true;
}

function leave(i: Instruction): bool {
  if (i.size != unit.pointerSize) return false;
  locateStack(0, false, RBP);
  loadLocated();
  getRegister(RBP, i.size);
  addConstant(i.size, i.size);
  setRegister(RSP, i.size);
  setRegister(RBP, i.size);
  return true;
}

export function defineMoveTranslators(): void {
  translateWith("mov movnti", move);
  translateWith("movzx", (i: Instruction): bool => moveExtended(i, false));
  translateWith("movsx movsxd", (i: Instruction): bool => moveExtended(i, true));
  translateWith("cmovcc", moveIf);
  translateWith("lea", loadAddress);
  translateWith("xchg", exchange);
  translateWith("bswap", swapBytes);
  translateWith("cbw", widenAccumulator);
  translateWith("cwd", spreadSign);
  translateWith("push", push);
  translateWith("pop", pop);
  translateWith("leave", leave);
  translateWith("nop prefetch prefetchw lfence sfence", (_: Instruction): bool => true);
  translateWith("pause", (_: Instruction): bool => !otherVps && !isNested());
}
