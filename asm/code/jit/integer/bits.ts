// Instructions on single bits and on flags.

import { IN_MEMORY, Instruction } from "../../../cpu/decode/instruction";
import { KIND_EXACT, KIND_LOGIC, ZF } from "../../../cpu/state/flags";
import { constant, get, op, set, sized, tee, temporary, withConstant } from "../code";
import { pushCondition } from "../condition";
import { beginLayer, flagSlot, setFlags, setLayer } from "../flags";
import { loadLocated, locateAddress, locateOperand, pushLinearAddress } from "../memory";
import { beginUpdate, beginWrite, endUpdate, operandValue, pushOperand } from "../operands";
import { getRegister, setRegister, setWhole } from "../registers";
import { LAYER_CARRY } from "../runtime";
import { translateWith } from "../translators";
import { constantValue, inSlot, pushValue } from "../value";
import * as w from "../wasm";

const ONLY_TEST: u32 = 0;

export function canLocateBitField(i: Instruction): bool {
  return i.size != 2 && (i.isImmediate(i.second) || i.addressSize == 8);
}

/** A bit number in a register reaches past a memory operand. */
export function locateBitField(i: Instruction, write: bool): void {
  if (i.isImmediate(i.second)) return locateOperand(i, i.size, write, false);
  pushLinearAddress(i);
  getRegister(i.second, i.size);
  if (i.size == 4) op(w.EXTEND_S);
  withConstant(w.SHR_S, 3, 8);
  withConstant(w.AND, -(<i64>i.size), 8);
  sized(w.ADD, 8);
  locateAddress(i.size, write, false);
}

/** `opcode` combines the operand with the bit: OR, XOR, or AND with its complement. */
function testBit(i: Instruction, opcode: u32): bool {
  const size = <u32>i.size;
  const inMemory = i.first == IN_MEMORY;
  if (inMemory ? !canLocateBitField(i) : size == 2) return false;
  const value = temporary(size, 0);
  if (inMemory) locateBitField(i, opcode != ONLY_TEST);
  const bit = operandValue(i, i.second, size, temporary(size, 1));
  beginLayer(LAYER_CARRY);
  if (inMemory) loadLocated();
  else getRegister(i.first, size);
  tee(value);
  pushValue(bit, size);
  sized(w.SHR_U, size);
  set(flagSlot(size, 2));
  setLayer(LAYER_CARRY, size, inSlot(flagSlot(size, 2)));
  if (opcode == ONLY_TEST) return true;
  beginUpdate(i);
  get(value);
  constant(opcode == w.AND ? -2 : 1, size);
  pushValue(bit, size);
  sized(w.ROTL, size);
  sized(opcode, size);
  endUpdate(i);
  return true;
}

function scanBits(i: Instruction, reverse: bool): bool {
  const size = <u32>i.size;
  if (size == 2) return false;
  const value = flagSlot(size, 0);
  pushOperand(i, i.second, size);
  tee(value);
  setFlags(KIND_LOGIC, size, inSlot(value));
  sized(reverse ? w.CLZ : w.CTZ, size);
  if (reverse) withConstant(w.XOR, (size << 3) - 1, size);
  if (size == 4) op(w.EXTEND_U);
  getRegister(i.first, 8);
  get(value);
  if (size == 8) withConstant(w.NE, 0, 8);
  op(w.SELECT);
  setWhole(i.first);
  return true;
}

function countBits(i: Instruction): bool {
  const size = <u32>i.size;
  if (size == 2) return false;
  pushOperand(i, i.second, size);
  tee(temporary(size));
  sized(w.EQZ, size);
  withConstant(w.MUL, ZF);
  set(flagSlot(4, 0));
  setFlags(KIND_EXACT, 4, inSlot(flagSlot(4, 0)));
  get(temporary(size));
  sized(w.POPCNT, size);
  setRegister(i.first, size);
  return true;
}

function setIf(i: Instruction): bool {
  beginWrite(i);
  pushCondition(i.opcode & 15);
  endUpdate(i);
  return true;
}

/** CLC and STC. */
function forceCarry(i: Instruction): bool {
  beginLayer(LAYER_CARRY);
  setLayer(LAYER_CARRY, 4, constantValue(i.opcode & 1));
  return true;
}

export function defineBitTranslators(): void {
  translateWith("bt", (i: Instruction): bool => testBit(i, ONLY_TEST));
  translateWith("bts", (i: Instruction): bool => testBit(i, w.OR));
  translateWith("btr", (i: Instruction): bool => testBit(i, w.AND));
  translateWith("btc", (i: Instruction): bool => testBit(i, w.XOR));
  translateWith("bsf", (i: Instruction): bool => scanBits(i, false));
  translateWith("bsr", (i: Instruction): bool => scanBits(i, true));
  translateWith("popcnt", countBits);
  translateWith("setcc", setIf);
  translateWith("clc stc", forceCarry);
}
