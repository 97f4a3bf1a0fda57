// Conditions, as expressions over the operands of the pending flags.

import {
  condition, CONDITION_BELOW, CONDITION_BELOW_OR_EQUAL, CONDITION_EQUAL, CONDITION_LESS, CONDITION_LESS_OR_EQUAL, CONDITION_OVERFLOW,
  CONDITION_PARITY, CONDITION_SIGN, KIND_ADDED, KIND_CARRIES, KIND_EXACT, KIND_IMUL, KIND_INC, KIND_LEFT, KIND_LOGIC, KIND_MUL, KIND_RIGHT,
  KIND_SUB, KIND_SUBTRACTED,
} from "../../cpu/state/flags";
import { constant, op, sized, withConstant } from "./code";
import { isStep, observeFlags, pending, pushBit, pushLayerCarry, pushRotationOverflow, storeFlags } from "./flags";
import { callHelper } from "./module";
import { LAYER_CARRY } from "./runtime";
import { constantOf, isConstant, pushValue, Value } from "./value";
import * as w from "./wasm";

/** Moves the top of the stack to the top of its i32, so that comparisons see nothing else. */
function align(size: u32): void {
  if (size < 4) withConstant(w.SHL, 32 - (size << 3));
}

function pushAligned(value: Value, size: u32): void {
  if (size < 4 && isConstant(value)) return constant(constantOf(value) << <i64>(32 - (size << 3)));
  pushValue(value, size);
  align(size);
}

function pushCombined(opcode: u32, size: u32): void {
  pushValue(pending.a, size);
  pushValue(pending.b, size);
  sized(opcode, size);
}

@inline function baseKind(): u32 {
  return pending.operation & 0xf0;
}

@inline function stepped(): bool {
  return isStep(pending.layer & 0xf0);
}

/** Pushes the result that gives ZF, SF and PF, and returns its size. */
function pushResult(): u32 {
  const size = (stepped() ? pending.layer : pending.operation) & 0xf;
  if (stepped()) pushValue(pending.c, size);
  else if (baseKind() == KIND_SUB) pushCombined(w.SUB, size);
  else if (baseKind() == KIND_MUL || baseKind() == KIND_IMUL) pushCombined(w.MUL, size);
  else pushValue(pending.a, size);
  return size;
}

/** Compares the two operands of a subtraction. */
function pushComparison(opcode: u32): void {
  const size = pending.operation & 0xf;
  if (baseKind() == KIND_SUB) {
    pushAligned(pending.a, size);
  } else {
    pushCombined(w.ADD, size);
    align(size);
  }
  pushAligned(pending.b, size);
  sized(opcode, size);
}

function pushIsNegative(size: u32): void {
  align(size);
  withConstant(w.LT_S, 0, size);
}

function pushCarry(): void {
  const size = pending.operation & 0xf;
  const kind = baseKind();
  if (pending.layer && !stepped()) return pushLayerCarry();
  if (kind == KIND_SUB || kind == KIND_SUBTRACTED) return pushComparison(w.LT_U);
  if (kind == KIND_LOGIC) return constant(0);
  if (kind == KIND_EXACT) return pushBit(pending.a, 0);
  if (kind != KIND_ADDED) return pushBit(pending.b, kind == KIND_RIGHT ? 0 : (size << 3) - 1);
  pushAligned(pending.a, size);
  pushAligned(pending.b, size);
  sized(w.LT_U, size);
}

function pushStepOverflow(): void {
  const size = pending.layer & 0xf;
  const lowest = size == 8 ? i64.MIN_VALUE : <i64>i32.MIN_VALUE;
  const one = size >= 4 ? <i64>1 : (<i64>1) << <i64>(32 - (size << 3));
  pushAligned(pending.c, size);
  withConstant(w.EQ, (pending.layer & 0xf0) == KIND_INC ? lowest : lowest - one, size);
}

function pushOverflow(): void {
  const size = pending.operation & 0xf;
  const kind = baseKind();
  if (stepped()) return pushStepOverflow();
  if (pending.layer && (pending.layer & 0xf0) != LAYER_CARRY) return pushRotationOverflow();
  if (kind == KIND_LOGIC) return constant(0);
  if (kind == KIND_EXACT) return pushBit(pending.a, 11);
  if (kind == KIND_CARRIES) {
    pushBit(pending.b, (size << 3) - 1);
    pushBit(pending.b, (size << 3) - 2);
    return op(w.XOR);
  }
  if (kind == KIND_LEFT || kind == KIND_RIGHT) {
    pushCombined(w.XOR, size);
    return pushIsNegative(size);
  }
  // With x - y = z, it overflows if the sign of x differs from both of the others. A sum is z + y = x.
  for (let other: u32 = 0; other < 2; other++) {
    if (kind == KIND_SUBTRACTED) pushCombined(w.ADD, size);
    else pushValue(pending.a, size);
    if (other) pushValue(pending.b, size);
    else if (kind == KIND_SUBTRACTED) pushValue(pending.a, size);
    else pushCombined(w.SUB, size);
    sized(w.XOR, size);
  }
  sized(w.AND, size);
  pushIsNegative(size);
}

/** ZF, SF or PF. */
function pushResultFlag(code: u32): void {
  if (!stepped() && baseKind() == KIND_EXACT) return pushBit(pending.a, code == CONDITION_EQUAL ? 6 : code == CONDITION_SIGN ? 7 : 2);
  const size = pushResult();
  if (code == CONDITION_SIGN) return pushIsNegative(size);
  if (code == CONDITION_EQUAL) {
    align(size);
    return sized(w.EQZ, size);
  }
  if (size == 8) op(w.WRAP);
  withConstant(w.AND, 0xff);
  op(w.POPCNT);
  withConstant(w.AND, 1);
  op(w.EQZ);
}

/** Whether the pending flags are enough to decide a condition. The bit that negates the condition must be clear. */
function isPending(code: u32): bool {
  const layer = pending.layer & 0xf0;
  const known = pending.operation != 0;
  const simple = known && baseKind() != KIND_MUL && baseKind() != KIND_IMUL;
  const result = known || stepped();
  const carry = simple || (layer != 0 && !stepped());
  const overflow = simple || (layer != 0 && layer != LAYER_CARRY);
  if (code == CONDITION_OVERFLOW) return overflow;
  if (code == CONDITION_BELOW) return carry;
  if (code == CONDITION_BELOW_OR_EQUAL) return carry && result;
  return result && (code < CONDITION_LESS || overflow);
}

function pushComposed(code: u32): void {
  if (code == CONDITION_OVERFLOW) return pushOverflow();
  if (code == CONDITION_BELOW) return pushCarry();
  if (code == CONDITION_EQUAL || code == CONDITION_SIGN || code == CONDITION_PARITY) return pushResultFlag(code);
  if (code == CONDITION_LESS) {
    pushResultFlag(CONDITION_SIGN);
    pushOverflow();
    return op(w.XOR);
  }
  pushComposed(code == CONDITION_BELOW_OR_EQUAL ? CONDITION_BELOW : CONDITION_LESS);
  pushResultFlag(CONDITION_EQUAL);
  op(w.OR);
}

/** For each condition, the comparison that decides it after a subtraction, or zero. */
const COMPARISONS = memory.data<u8>([0, 0, 0x49, 0x4f, 0x46, 0x47, 0x4d, 0x4b, 0, 0, 0, 0, 0x48, 0x4e, 0x4c, 0x4a]);

/** Pushes 0 or 1. */
export function pushCondition(code: u32): void {
  observeFlags();
  const comparison = <u32>load<u8>(COMPARISONS + code);
  const positive = code & ~1;
  const size = pending.operation & 0xf;
  if (!isPending(positive)) {
    storeFlags();
    constant(code);
    callHelper(condition.index, "i:i");
  } else if (comparison && !pending.layer && (baseKind() == KIND_SUB || (baseKind() == KIND_SUBTRACTED && positive != CONDITION_EQUAL))) {
    pushComparison(comparison);
  } else if (!pending.layer && baseKind() == KIND_LOGIC && (positive == CONDITION_EQUAL || positive == CONDITION_LESS || positive == CONDITION_LESS_OR_EQUAL)) {
    pushAligned(pending.a, size);
    withConstant(comparison, 0, size);
  } else {
    pushComposed(positive);
    if (code & 1) op(w.EQZ);
  }
}
