// Shifts and rotations. A count of zero changes no flag, but still writes the destination.
// OF is defined only for a count of one.

import { RCX } from "../../../src/abi/vp";
import { Handler, Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { carry, KIND_LEFT, KIND_RIGHT, setCarry, setFlagsFrom, setOverflow } from "../state/flags";
import { readRegister, signExtend, sizeMask } from "../state/registers";
import { readFirstForUpdate, updateFirst } from "./operands";

// In the order of their encoding.
export const ROL: u32 = 0;
export const ROR: u32 = 1;
const RCL: u32 = 2;
const RCR: u32 = 3;
export const SHL: u32 = 4;
export const SHR: u32 = 5;
export const SAR: u32 = 7;

@inline export function countMask(size: u32): u32 {
  return size == 8 ? 63 : 31;
}

function rotateThroughCarry(value: u64, count: u64, size: u32, left: bool): u64 {
  const top = <u64>(size << 3) - 1;
  let flag = <u64>carry();
  for (count %= top + 2; count; count--) {
    const out = left ? value >> top : value & 1;
    value = left ? ((value << 1) | flag) & sizeMask(size) : (value >> 1) | (flag << top);
    flag = out;
  }
  setCarry(flag != 0);
  setOverflow((((value >> top) ^ (left ? flag : value >> (top - 1))) & 1) != 0);
  return value;
}

@inline function shifted(operation: u32, value: u64, count: u64, size: u32): u64 {
  const bits = <u64>(size << 3);
  if (operation == RCL || operation == RCR) return rotateThroughCarry(value, count, size, operation == RCL);
  if (operation == ROL || operation == ROR) {
    const left = (operation == ROL ? count : -count) & (bits - 1);
    const result = (value << left) | (value >> (-left & (bits - 1)));
    const top = (result >> (bits - 1)) & 1;
    setCarry((operation == ROL ? result & 1 : top) != 0);
    setOverflow(top != ((operation == ROL ? result : result >> (bits - 2)) & 1));
    return result;
  }
  if (operation == SHL) {
    setFlagsFrom(KIND_LEFT, size, value << count, value << (count - 1));
    return value << count;
  }
  const before: u64 = operation == SAR ? <u64>(signExtend(value, size) >> <i64>(count - 1)) : value >> (count - 1);
  const result: u64 = operation == SAR ? <u64>(<i64>before >> 1) : before >> 1;
  setFlagsFrom(KIND_RIGHT, size, result, before);
  return result;
}

@inline function shift(i: Instruction, operation: u32): void {
  const value = readFirstForUpdate(i);
  if (faulted()) return;
  const count = <u64>(load<u8>(i.second) & countMask(i.size));
  updateFirst(i, count ? shifted(operation, value, count, i.size) : value);
}

/** Shifting 16 bits by more than 16 has an undefined result. Here the destination's own bits are shifted in after the source's. */
function shiftDouble(i: Instruction): void {
  const size = <u32>i.size;
  const value = readFirstForUpdate(i);
  if (faulted()) return;
  const count = <u64>((i.opcode & 1 ? <u32>load<u8>(RCX) : <u32>i.immediate) & countMask(size));
  if (!count) return updateFirst(i, value);
  const source = readRegister(i.second, size);
  const left = !(i.opcode & 8);
  let before: u64;
  let result: u64;
  if (size == 2) {
    const joined = (value << 32) | (source << 16) | value;
    before = joined >> (left ? 33 - count : count - 1);
    result = joined >> (left ? 32 - count : count);
  } else if (left) {
    result = (value << count) | (source >> (<u64>(size << 3) - count));
    before = value << (count - 1);
  } else {
    result = (value >> count) | (source << (<u64>(size << 3) - count));
    before = value >> (count - 1);
  }
  setFlagsFrom(left ? KIND_LEFT : KIND_RIGHT, size, result, before);
  updateFirst(i, result);
}

function defineShift(digit: string, mnemonic: string, handler: Handler, undefinedFlags: string): void {
  const byOne = undefinedFlags.length ? `undef=${undefinedFlags}` : "";
  form(`D0 /${digit}`, mnemonic, "Eb 1", handler, byOne);
  form(`D1 /${digit}`, mnemonic, "Ev 1", handler, byOne);
  form(`C0 /${digit}`, mnemonic, "Eb Ib", handler, `undef=O${undefinedFlags}`);
  form(`C1 /${digit}`, mnemonic, "Ev Ib", handler, `undef=O${undefinedFlags}`);
  form(`D2 /${digit}`, mnemonic, "Eb CL", handler, `undef=O${undefinedFlags}`);
  form(`D3 /${digit}`, mnemonic, "Ev CL", handler, `undef=O${undefinedFlags}`);
}

function shiftLeft(i: Instruction): void {
  shift(i, SHL);
}

export function defineShiftForms(): void {
  defineShift("0", "rol", (i: Instruction): void => shift(i, ROL), "");
  defineShift("1", "ror", (i: Instruction): void => shift(i, ROR), "");
  defineShift("2", "rcl", (i: Instruction): void => shift(i, RCL), "");
  defineShift("3", "rcr", (i: Instruction): void => shift(i, RCR), "");
  defineShift("4", "shl", shiftLeft, "A");
  defineShift("5", "shr", (i: Instruction): void => shift(i, SHR), "A");
  defineShift("6", "sal", shiftLeft, "A");
  defineShift("7", "sar", (i: Instruction): void => shift(i, SAR), "A");
  form("0F A4", "shld", "Ev Gv Ib", shiftDouble, "undef=OA");
  form("0F A5", "shld", "Ev Gv CL", shiftDouble, "undef=OA");
  form("0F AC", "shrd", "Ev Gv Ib", shiftDouble, "undef=OA");
  form("0F AD", "shrd", "Ev Gv CL", shiftDouble, "undef=OA");
}
