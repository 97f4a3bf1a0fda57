// Shifts and rotations.

import { RCX } from "../../../../src/abi/vp";
import { Instruction } from "../../../cpu/decode/instruction";
import { countMask } from "../../../cpu/interpret/shift";
import { KIND_LEFT, KIND_RIGHT } from "../../../cpu/state/flags";
import { close, constant, get, normalize, op, open, set, sized, tee, temporary, withConstant } from "../code";
import {
  beginLayer, changesSomeFlags, clearPending, emitFlagStores, flagSlot, flagsMatter, pending, setFlagResult, setFlags, setLayer,
} from "../flags";
import { beginUpdate, endUpdate, endUpdateKeeping, locateTarget, pushTarget } from "../operands";
import { getRegister } from "../registers";
import { LAYER_ROL, LAYER_ROR } from "../runtime";
import { translateWith } from "../translators";
import { inSlot, ZERO } from "../value";
import * as w from "../wasm";

@inline function isRotation(opcode: u32): bool {
  return opcode == w.ROTL || opcode == w.ROTR;
}

/** Pushes the target, ready for a shift of its whole i32 or i64. */
function pushShiftable(i: Instruction, opcode: u32): void {
  pushTarget(i);
  if (opcode == w.SHL) return;
  normalize(i.size, opcode == w.SHR_S);
  // A small value rotates as an i32 that repeats it.
  if (isRotation(opcode) && i.size < 4) withConstant(w.MUL, i.size == 1 ? 0x0101_0101 : 0x1_0001);
}

function shiftByConstant(i: Instruction, opcode: u32, count: u32): void {
  const size = <u32>i.size;
  if (isRotation(opcode)) {
    const kind = opcode == w.ROTL ? LAYER_ROL : LAYER_ROR;
    beginLayer(kind);
    pushShiftable(i, opcode);
    withConstant(opcode, count, size);
    return setLayer(kind, size, endUpdateKeeping(i, flagSlot(size, 2)));
  }
  setFlags(opcode == w.SHL ? KIND_LEFT : KIND_RIGHT, size, ZERO, inSlot(flagSlot(size, 1)));
  pushShiftable(i, opcode);
  if (flagsMatter()) {
    tee(temporary(size));
    if (count > 1) withConstant(opcode, count - 1, size);
    set(flagSlot(size, 1));
    get(temporary(size));
  }
  withConstant(opcode, count, size);
  setFlagResult(endUpdateKeeping(i, flagSlot(size, 0)));
}

/** A count of zero keeps the flags, and the count is known only at run time. So the flags are stored in memory. */
function shiftByRegister(i: Instruction, opcode: u32): void {
  const size = <u32>i.size;
  const value = temporary(size, 0);
  const count = temporary(size, 1);
  const result = temporary(size, 2);
  changesSomeFlags();
  if (flagsMatter()) emitFlagStores();
  clearPending();
  pushShiftable(i, opcode);
  tee(value);
  getRegister(RCX, size);
  tee(count);
  sized(opcode, size);
  if (flagsMatter()) {
    tee(result);
    get(count);
    if (size == 8) op(w.WRAP);
    withConstant(w.AND, countMask(size));
    open(w.IF);
    if (isRotation(opcode)) {
      setLayer(opcode == w.ROTL ? LAYER_ROL : LAYER_ROR, size, inSlot(result));
    } else {
      get(value);
      get(count);
      constant(1, size);
      sized(w.SUB, size);
      sized(opcode, size);
      set(value);
      pending.operation = (opcode == w.SHL ? KIND_LEFT : KIND_RIGHT) | size;
      pending.a = inSlot(result);
      pending.b = inSlot(value);
    }
    emitFlagStores();
    clearPending();
    close();
  }
  endUpdate(i);
}

function shift(i: Instruction, opcode: u32): bool {
  const fixed = i.isImmediate(i.second);
  const count = <u32>i.immediate & countMask(i.size);
  if (fixed && !count) return false;
  locateTarget(i);
  beginUpdate(i);
  if (fixed) shiftByConstant(i, opcode, count);
  else shiftByRegister(i, opcode);
  return true;
}

function shiftDouble(i: Instruction, left: bool): bool {
  const size = <u32>i.size;
  const count = <u32>i.immediate & countMask(size);
  if (i.opcode & 1 || size < 4 || !count) return false;
  const opcode = left ? w.SHL : w.SHR_U;
  locateTarget(i);
  beginUpdate(i);
  setFlags(left ? KIND_LEFT : KIND_RIGHT, size, ZERO, inSlot(flagSlot(size, 1)));
  pushTarget(i);
  withConstant(opcode, count - 1, size);
  tee(flagSlot(size, 1));
  withConstant(opcode, 1, size);
  getRegister(i.second, size);
  withConstant(left ? w.SHR_U : w.SHL, (size << 3) - count, size);
  sized(w.OR, size);
  setFlagResult(endUpdateKeeping(i, flagSlot(size, 0)));
  return true;
}

export function defineShiftTranslators(): void {
  translateWith("shl sal", (i: Instruction): bool => shift(i, w.SHL));
  translateWith("shr", (i: Instruction): bool => shift(i, w.SHR_U));
  translateWith("sar", (i: Instruction): bool => shift(i, w.SHR_S));
  translateWith("rol", (i: Instruction): bool => shift(i, w.ROTL));
  translateWith("ror", (i: Instruction): bool => shift(i, w.ROTR));
  translateWith("shld", (i: Instruction): bool => shiftDouble(i, true));
  translateWith("shrd", (i: Instruction): bool => shiftDouble(i, false));
}
