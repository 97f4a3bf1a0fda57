// Addition, subtraction, logic and comparison.

import { RAX } from "../../../../src/abi/vp";
import { IN_MEMORY, Instruction } from "../../../cpu/decode/instruction";
import {
  CONDITION_BELOW, KIND_ADDED, KIND_CARRIES, KIND_DEC, KIND_INC, KIND_LOGIC, KIND_SUB, KIND_SUBTRACTED,
} from "../../../cpu/state/flags";
import { constant, get, normalize, op, set, sized, tee, temporary, withConstant } from "../code";
import { pushCondition } from "../condition";
import { beginLayer, flagSlot, flagsMatter, setFlagResult, setFlags, setLayer } from "../flags";
import { beginUpdate, endUpdate, endUpdateKeeping, locateTarget, operandValue, pushOperand, pushTarget } from "../operands";
import { getRegister, setRegister, setWhole, slotOf } from "../registers";
import { translateWith } from "../translators";
import { unit } from "../unit";
import { inSlot, pushValue, Value, ZERO } from "../value";
import * as w from "../wasm";
import { registerMoves } from "../windows";

function combine(i: Instruction, opcode: u32): bool {
  const size = <u32>i.size;
  if (i.first == i.second && (opcode == w.XOR || opcode == w.SUB)) {
    setFlags(KIND_LOGIC, size, ZERO);
    constant(0, size);
    setRegister(i.first, size);
    return true;
  }
  const arithmetic = opcode == w.ADD || opcode == w.SUB;
  locateTarget(i);
  const b = operandValue(i, i.second, size, flagSlot(size, 1));
  setFlags(!arithmetic ? KIND_LOGIC : opcode == w.ADD ? KIND_ADDED : KIND_SUBTRACTED, size, ZERO, arithmetic ? b : ZERO);
  beginUpdate(i);
  pushTarget(i);
  pushValue(b, size);
  sized(opcode, size);
  if (arithmetic && i.first != IN_MEMORY && i.isImmediate(i.second) && size == unit.pointerSize) {
    registerMoves(slotOf(i.first), opcode == w.ADD ? i.immediate : -i.immediate);
  }
  setFlagResult(endUpdateKeeping(i, flagSlot(size, 0)));
  return true;
}

/** Pushes the carries of `a + b = result`, or the borrows of `a - b = result`, which are the carries of `result + b = a`. */
function pushCarries(a: u32, b: Value, result: u32, size: u32): void {
  get(a);
  pushValue(b, size);
  sized(w.AND, size);
  get(a);
  pushValue(b, size);
  sized(w.OR, size);
  get(result);
  withConstant(w.XOR, -1, size);
  sized(w.AND, size);
  sized(w.OR, size);
}

/** ADC and SBB. */
function combineWithCarry(i: Instruction, opcode: u32): bool {
  const size = <u32>i.size;
  const a = temporary(size, 0);
  const result = flagSlot(size, 0);
  locateTarget(i);
  const b = operandValue(i, i.second, size, temporary(size, 1));
  beginUpdate(i);
  pushTarget(i);
  tee(a);
  pushValue(b, size);
  sized(opcode, size);
  pushCondition(CONDITION_BELOW);
  if (size == 8) op(w.EXTEND_U);
  sized(opcode, size);
  tee(result);
  setFlags(KIND_CARRIES, size, inSlot(result), inSlot(flagSlot(size, 1)));
  if (flagsMatter()) {
    if (opcode == w.ADD) pushCarries(a, b, result, size);
    else pushCarries(result, b, a, size);
    set(flagSlot(size, 1));
  }
  endUpdate(i);
  return true;
}

function compare(i: Instruction): bool {
  const size = <u32>i.size;
  // The operand that can bail comes first, while the earlier flags still have their locals.
  let b = i.second == IN_MEMORY ? operandValue(i, i.second, size, flagSlot(size, 1)) : ZERO;
  const a = operandValue(i, i.first, size, flagSlot(size, 0));
  if (i.second != IN_MEMORY) b = operandValue(i, i.second, size, flagSlot(size, 1));
  setFlags(KIND_SUB, size, a, b);
  return true;
}

function test(i: Instruction): bool {
  const size = <u32>i.size;
  const result = flagSlot(size, 0);
  if (i.first == i.second) {
    setFlags(KIND_LOGIC, size, operandValue(i, i.first, size, result));
    return true;
  }
  pushOperand(i, i.first, size);
  pushOperand(i, i.second, size);
  sized(w.AND, size);
  set(result);
  setFlags(KIND_LOGIC, size, inSlot(result));
  return true;
}

function stepBy(i: Instruction, kind: u32, amount: i64): bool {
  locateTarget(i);
  beginLayer(kind);
  beginUpdate(i);
  pushTarget(i);
  withConstant(w.ADD, amount, i.size);
  setLayer(kind, i.size, endUpdateKeeping(i, flagSlot(i.size, 2)));
  return true;
}

function negate(i: Instruction): bool {
  const size = <u32>i.size;
  locateTarget(i);
  setFlags(KIND_SUB, size, ZERO, inSlot(flagSlot(size, 1)));
  beginUpdate(i);
  constant(0, size);
  pushTarget(i);
  tee(flagSlot(size, 1));
  sized(w.SUB, size);
  endUpdate(i);
  return true;
}

function invert(i: Instruction): bool {
  locateTarget(i);
  beginUpdate(i);
  pushTarget(i);
  withConstant(w.XOR, -1, i.size);
  endUpdate(i);
  return true;
}

function exchangeAndAdd(i: Instruction): bool {
  if (i.first != IN_MEMORY) return false;
  const size = <u32>i.size;
  locateTarget(i);
  setFlags(KIND_ADDED, size, inSlot(flagSlot(size, 0)), inSlot(flagSlot(size, 1)));
  beginUpdate(i);
  pushTarget(i);
  tee(flagSlot(size, 1));
  getRegister(i.second, size);
  sized(w.ADD, size);
  tee(flagSlot(size, 0));
  endUpdate(i);
  get(flagSlot(size, 1));
  setRegister(i.second, size);
  return true;
}

function compareAndExchange(i: Instruction): bool {
  if (i.first != IN_MEMORY) return false;
  const size = <u32>i.size;
  const expected = flagSlot(size, 0);
  const found = flagSlot(size, 1);
  const equal = temporary(4, 0);
  locateTarget(i);
  setFlags(KIND_SUB, size, inSlot(expected), inSlot(found));
  beginUpdate(i);
  getRegister(i.second, size);
  pushTarget(i);
  tee(found);
  get(found);
  getRegister(RAX, size);
  normalize(size, false);
  tee(expected);
  sized(w.EQ, size);
  tee(equal);
  op(w.SELECT);
  endUpdate(i);
  setAccumulatorAfterExchange(found, equal, size);
  return true;
}

/** The end of CMPXCHG. `found` and `equal` are locals. */
export function setAccumulatorAfterExchange(found: u32, equal: u32, size: u32): void {
  if (size != 4) {
    get(found);
    return setRegister(RAX, size);
  }
  // On success RAX is not written, so it keeps its upper half.
  getRegister(RAX, 8);
  get(found);
  op(w.EXTEND_U);
  get(equal);
  op(w.SELECT);
  setWhole(RAX);
}

export function defineArithmeticTranslators(): void {
  translateWith("add", (i: Instruction): bool => combine(i, w.ADD));
  translateWith("sub", (i: Instruction): bool => combine(i, w.SUB));
  translateWith("and", (i: Instruction): bool => combine(i, w.AND));
  translateWith("or", (i: Instruction): bool => combine(i, w.OR));
  translateWith("xor", (i: Instruction): bool => combine(i, w.XOR));
  translateWith("adc", (i: Instruction): bool => combineWithCarry(i, w.ADD));
  translateWith("sbb", (i: Instruction): bool => combineWithCarry(i, w.SUB));
  translateWith("cmp", compare);
  translateWith("test", test);
  translateWith("inc", (i: Instruction): bool => stepBy(i, KIND_INC, 1));
  translateWith("dec", (i: Instruction): bool => stepBy(i, KIND_DEC, -1));
  translateWith("neg", negate);
  translateWith("not", invert);
  translateWith("xadd", exchangeAndAdd);
  translateWith("cmpxchg", compareAndExchange);
}
