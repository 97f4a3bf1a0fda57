// Multiplication and division.

import { RAX, RDX } from "../../../../src/abi/vp";
import { Instruction, NO_OPERAND } from "../../../cpu/decode/instruction";
import { divideWide } from "../../../cpu/interpret/wide";
import { KIND_IMUL, KIND_MUL } from "../../../cpu/state/flags";
import { close, get, hint, op, open, set, sized, tee, temporary, withConstant } from "../code";
import { bailIf } from "../exits";
import { flagSlot, setFlags } from "../flags";
import { callHelper } from "../module";
import { operandValue, pushOperand } from "../operands";
import { getRegister, setRegister } from "../registers";
import { translateWith } from "../translators";
import { constantValue, inSlot, pushValue } from "../value";
import * as w from "../wasm";

function pushHalf(slot: u32, upper: bool): void {
  get(slot);
  if (upper) withConstant(w.SHR_U, 32, 8);
  else withConstant(w.AND, 0xffff_ffff, 8);
}

function pushPartial(a: u32, aUpper: bool, b: u32, bUpper: bool): void {
  pushHalf(a, aUpper);
  pushHalf(b, bUpper);
  sized(w.MUL, 8);
}

/** The upper half of an unsigned product of two i64 locals. It uses the first temporary. */
export function pushUpperProduct(a: u32, b: u32): void {
  const middle = temporary(8, 0);
  pushPartial(a, false, b, false);
  withConstant(w.SHR_U, 32, 8);
  pushPartial(a, true, b, false);
  sized(w.ADD, 8);
  tee(middle);
  withConstant(w.SHR_U, 32, 8);
  pushPartial(a, false, b, true);
  pushHalf(middle, false);
  sized(w.ADD, 8);
  withConstant(w.SHR_U, 32, 8);
  sized(w.ADD, 8);
  pushPartial(a, true, b, true);
  sized(w.ADD, 8);
}

function subtractIfNegative(tested: u32, amount: u32): void {
  get(tested);
  withConstant(w.SHR_S, 63, 8);
  get(amount);
  sized(w.AND, 8);
  sized(w.SUB, 8);
}

/** A multiplication whose product goes to RDX and RAX. */
function multiplyWide(i: Instruction, isSigned: bool): bool {
  const size = <u32>i.size;
  if (size < 4) return false;
  const a = flagSlot(size, 0);
  const b = flagSlot(size, 1);
  pushOperand(i, i.first, size);
  set(b);
  getRegister(RAX, size);
  set(a);
  setFlags(isSigned ? KIND_IMUL : KIND_MUL, size, inSlot(a), inSlot(b));
  if (size == 8) {
    pushUpperProduct(a, b);
    if (isSigned) subtractIfNegative(a, b);
    if (isSigned) subtractIfNegative(b, a);
  } else {
    get(a);
    op(isSigned ? w.EXTEND_S : w.EXTEND_U);
    get(b);
    op(isSigned ? w.EXTEND_S : w.EXTEND_U);
    sized(w.MUL, 8);
    withConstant(w.SHR_U, 32, 8);
  }
  setRegister(RDX, 8);
  get(a);
  get(b);
  sized(w.MUL, size);
  setRegister(RAX, size);
  return true;
}

function multiplySigned(i: Instruction): bool {
  if (i.second == NO_OPERAND) return multiplyWide(i, true);
  const size = <u32>i.size;
  const b = operandValue(i, i.second, size, flagSlot(size, 1));
  const a = i.opcode == 0xaf ? operandValue(i, i.first, size, flagSlot(size, 0)) : constantValue(i.immediate);
  setFlags(KIND_IMUL, size, a, b);
  pushValue(a, size);
  pushValue(b, size);
  sized(w.MUL, size);
  setRegister(i.first, size);
  return true;
}

/** Pops the quotient. */
function finishDivision(divisor: u32, size: u32): void {
  const quotient = temporary(size, 1);
  set(quotient);
  getRegister(RAX, size);
  get(quotient);
  get(divisor);
  sized(w.MUL, size);
  sized(w.SUB, size);
  setRegister(RDX, size);
  get(quotient);
  setRegister(RAX, size);
}

function divideUnsigned(i: Instruction): bool {
  const size = <u32>i.size;
  if (size < 4) return false;
  const divisor = temporary(size, 0);
  pushOperand(i, i.first, size);
  tee(divisor);
  getRegister(RDX, size);
  sized(w.LE_U, size);
  bailIf();
  if (size == 4) {
    getRegister(RDX, 8);
    withConstant(w.SHL, 32, 8);
    getRegister(RAX, 4);
    op(w.EXTEND_U);
    sized(w.OR, 8);
    get(divisor);
    op(w.EXTEND_U);
    sized(w.DIV_U, 8);
    op(w.WRAP);
  } else {
    const low = temporary(8, 2);
    getRegister(RAX, 8);
    set(low);
    getRegister(RDX, 8);
    sized(w.EQZ, 8);
    hint(true);
    open(w.IF, w.TYPE_I64);
    get(low);
    get(divisor);
    sized(w.DIV_U, 8);
    op(w.ELSE);
    getRegister(RDX, 8);
    get(low);
    get(divisor);
    callHelper(divideWide.index, "lll:l");
    close();
  }
  finishDivision(divisor, size);
  return true;
}

/** A signed division runs inline only if the dividend's upper half is a sign extension, as after CDQ or CQO. */
function divideSigned(i: Instruction): bool {
  const size = <u32>i.size;
  if (size < 4) return false;
  const divisor = temporary(size, 0);
  pushOperand(i, i.first, size);
  tee(divisor);
  sized(w.EQZ, size);
  getRegister(RAX, size);
  withConstant(w.SHR_S, (size << 3) - 1, size);
  getRegister(RDX, size);
  sized(w.NE, size);
  op(w.OR);
  getRegister(RAX, size);
  withConstant(w.EQ, size == 8 ? i64.MIN_VALUE : <i64>i32.MIN_VALUE, size);
  op(w.OR);
  bailIf();
  getRegister(RAX, size);
  get(divisor);
  sized(w.DIV_S, size);
  finishDivision(divisor, size);
  return true;
}

export function defineMultiplyTranslators(): void {
  translateWith("mul", (i: Instruction): bool => multiplyWide(i, false));
  translateWith("imul", multiplySigned);
  translateWith("div", divideUnsigned);
  translateWith("idiv", divideSigned);
}
