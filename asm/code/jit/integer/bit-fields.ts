// BMI1, BMI2, LZCNT, MOVBE and ADX.

import { RDX } from "../../../../src/abi/vp";
import { Instruction } from "../../../cpu/decode/instruction";
import { depositBits, extractBits, extractField } from "../../../cpu/interpret/bit-fields";
import { CONDITION_BELOW, CONDITION_OVERFLOW, KIND_LOGIC } from "../../../cpu/state/flags";
import { constant, get, op, set, sized, tee, temporary, withConstant } from "../code";
import { pushCondition } from "../condition";
import { beginLayer, flagSlot, flagsMatter, pending, setFlags, setLayer } from "../flags";
import { callHelper } from "../module";
import { beginWrite, endUpdate, pushOperand } from "../operands";
import { getRegister, setRegister } from "../registers";
import { LAYER_CARRY, LAYER_ROL } from "../runtime";
import { translateWith } from "../translators";
import { inSlot } from "../value";
import * as w from "../wasm";
import { reverseBytes } from "./move";
import { pushUpperProduct } from "./multiply";

/** Pushes the second operand, and returns a slot that holds it too. It may bail. */
function pushSource(i: Instruction): u32 {
  pushOperand(i, i.second, i.size);
  tee(temporary(i.size, 1));
  return temporary(i.size, 1);
}

/** Pops the result, which gives ZF and SF. It clears CF and OF. */
function setResult(i: Instruction): bool {
  tee(flagSlot(i.size, 0));
  setFlags(KIND_LOGIC, i.size, inSlot(flagSlot(i.size, 0)));
  setRegister(i.first, i.size);
  return true;
}

/** Pops the result and then CF. */
function setResultAndCarry(i: Instruction): bool {
  setResult(i);
  beginLayer(LAYER_CARRY);
  set(flagSlot(4, 2));
  setLayer(LAYER_CARRY, 4, inSlot(flagSlot(4, 2)));
  return true;
}

function countZeros(i: Instruction, opcode: u32): bool {
  if (i.size == 2) return false;
  const value = pushSource(i);
  sized(w.EQZ, i.size);
  get(value);
  sized(opcode, i.size);
  return setResultAndCarry(i);
}

function andNot(i: Instruction): bool {
  pushOperand(i, i.second, i.size);
  getRegister(i.third, i.size);
  withConstant(w.XOR, -1, i.size);
  sized(w.AND, i.size);
  return setResult(i);
}

/** Combines the source with itself less one, or if it `isolates`, with its negation. */
function lowestBit(i: Instruction, opcode: u32, isolates: bool): bool {
  const value = pushSource(i);
  withConstant(isolates ? w.NE : w.EQ, 0, i.size);
  if (isolates) constant(0, i.size);
  get(value);
  if (!isolates) constant(1, i.size);
  sized(w.SUB, i.size);
  get(value);
  sized(opcode, i.size);
  return setResultAndCarry(i);
}

function clearHighBits(i: Instruction): bool {
  const size = <u32>i.size;
  const keepsAll = temporary(4, 2);
  pushOperand(i, i.second, size);
  set(temporary(size));
  getRegister(i.third, 4);
  withConstant(w.AND, 0xff);
  withConstant(w.GE_U, size << 3);
  tee(keepsAll);
  constant(0, size);
  constant(-1, size);
  getRegister(i.third, size);
  sized(w.SHL, size);
  get(keepsAll);
  op(w.SELECT);
  withConstant(w.XOR, -1, size);
  get(temporary(size));
  sized(w.AND, size);
  return setResultAndCarry(i);
}

/** Pushes what a function of the interpreter's makes of two operands. */
function callWithOperands(i: Instruction, helper: u32, a: usize, b: usize): void {
  pushOperand(i, a, i.size);
  if (i.size == 4) op(w.EXTEND_U);
  pushOperand(i, b, i.size);
  if (i.size == 4) op(w.EXTEND_U);
  callHelper(helper, "ll:l");
  if (i.size == 4) op(w.WRAP);
}

function extract(i: Instruction): bool {
  callWithOperands(i, extractField.index, i.second, i.third);
  return setResult(i);
}

function moveBits(i: Instruction, helper: u32): bool {
  callWithOperands(i, helper, i.third, i.second);
  setRegister(i.first, i.size);
  return true;
}

function shift(i: Instruction, opcode: u32): bool {
  pushOperand(i, i.second, i.size);
  if (opcode == w.ROTR) constant(<u8>i.immediate, i.size);
  else getRegister(i.third, i.size);
  sized(opcode, i.size);
  setRegister(i.first, i.size);
  return true;
}

function multiply(i: Instruction): bool {
  const a = temporary(8, 1);
  const b = temporary(8, 2);
  pushOperand(i, i.second, i.size);
  if (i.size == 4) op(w.EXTEND_U);
  tee(a);
  getRegister(RDX, i.size);
  if (i.size == 4) op(w.EXTEND_U);
  tee(b);
  sized(w.MUL, 8);
  if (i.size == 4) {
    tee(a);
    op(w.WRAP);
  }
  setRegister(i.third, i.size);
  if (i.size == 8) {
    pushUpperProduct(a, b);
  } else {
    get(a);
    withConstant(w.SHR_U, 32, 8);
  }
  setRegister(i.first, 8);
  return true;
}

/**
 * ADCX and ADOX, whose chains run side by side. A rotation's layer holds both of their flags: bit 0 of its operand is CF,
 * and the top bit differs from that if OF is set.
 */
function addWithFlag(i: Instruction, usesCarry: bool): bool {
  const size = <u32>i.size;
  const sum = temporary(size, 0);
  const carry = temporary(4, 2);
  const overflow = temporary(4, 3);
  const flag = usesCarry ? carry : overflow;
  const layer = usesCarry && (pending.layer & 0xf0) != LAYER_ROL ? LAYER_CARRY : LAYER_ROL;
  const b = pushSource(i);
  pushCondition(CONDITION_BELOW);
  set(carry);
  if (layer == LAYER_ROL) {
    pushCondition(CONDITION_OVERFLOW);
    set(overflow);
  }
  getRegister(i.first, size);
  sized(w.ADD, size);
  get(flag);
  if (size == 8) op(w.EXTEND_U);
  sized(w.ADD, size);
  set(sum);
  beginLayer(layer);
  if (flagsMatter()) {
    get(sum);
    get(b);
    sized(w.LT_U, size);
    get(sum);
    get(b);
    sized(w.EQ, size);
    get(flag);
    op(w.AND);
    op(w.OR);
    set(flag);
    get(carry);
    if (layer == LAYER_ROL) {
      get(carry);
      get(overflow);
      op(w.XOR);
      withConstant(w.SHL, 31);
      op(w.OR);
    }
    set(flagSlot(4, 2));
  }
  setLayer(layer, 4, inSlot(flagSlot(4, 2)));
  get(sum);
  setRegister(i.first, size);
  return true;
}

function moveSwapped(i: Instruction): bool {
  beginWrite(i);
  pushOperand(i, i.second, i.size);
  reverseBytes(i.size);
  endUpdate(i);
  return true;
}

export function defineBitFieldTranslators(): void {
  translateWith("tzcnt", (i: Instruction): bool => countZeros(i, w.CTZ));
  translateWith("lzcnt", (i: Instruction): bool => countZeros(i, w.CLZ));
  translateWith("andn", andNot);
  translateWith("blsr", (i: Instruction): bool => lowestBit(i, w.AND, false));
  translateWith("blsmsk", (i: Instruction): bool => lowestBit(i, w.XOR, false));
  translateWith("blsi", (i: Instruction): bool => lowestBit(i, w.AND, true));
  translateWith("bzhi", clearHighBits);
  translateWith("bextr", extract);
  translateWith("pdep", (i: Instruction): bool => moveBits(i, depositBits.index));
  translateWith("pext", (i: Instruction): bool => moveBits(i, extractBits.index));
  translateWith("shlx", (i: Instruction): bool => shift(i, w.SHL));
  translateWith("shrx", (i: Instruction): bool => shift(i, w.SHR_U));
  translateWith("sarx", (i: Instruction): bool => shift(i, w.SHR_S));
  translateWith("rorx", (i: Instruction): bool => shift(i, w.ROTR));
  translateWith("mulx", multiply);
  translateWith("adcx", (i: Instruction): bool => addWithFlag(i, true));
  translateWith("adox", (i: Instruction): bool => addWithFlag(i, false));
  translateWith("movbe", moveSwapped);
}
