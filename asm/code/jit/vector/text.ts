// PTEST and its kin, PCMPISTRI and CRC32.

import { RCX, UPPER_HALF } from "../../../../src/abi/vp";
import { Instruction } from "../../../cpu/decode/instruction";
import { CF, KIND_EXACT, OF, SF, ZF } from "../../../cpu/state/flags";
import { testedBits } from "../../../cpu/vector/integers";
import { crc32, findInString } from "../../../cpu/vector/text";
import { constant, get, normalize, op, set, simd, tee, temporary, withConstant } from "../code";
import { flagSlot, setFlags } from "../flags";
import { callHelper } from "../module";
import { pushOperand } from "../operands";
import { getRegister, getVector, setRegister } from "../registers";
import { translateWith } from "../translators";
import { inSlot } from "../value";
import * as w from "../wasm";
import { firstSlot, locateSecond, mayInline, OTHER_SPARE, requireAlignment, secondHalf, secondSlot, SPARE } from "./operands";
import * as s from "./simd";

/** The comparison of STRCMP: the first byte that differs, or at which just one string ends. Bit 1 has no effect. */
const FIRST_DIFFERENCE: u32 = 0x18;
/** With this as well, the result is inverted from the end of the second string on. */
const NEGATE_VALID_ONLY: u32 = 0x20;

/** Pops the flags. */
function setExactFlags(): void {
  set(flagSlot(4, 0));
  setFlags(KIND_EXACT, 4, inSlot(flagSlot(4, 0)));
}

export function testBits(i: Instruction): bool {
  if (!mayInline(i)) return false;
  if (!i.isVex) requireAlignment(i);
  locateSecond(i);
  for (let inverted = 0; inverted < 2; inverted++) {
    for (let half: u32 = 0; half < i.size; half += UPPER_HALF) {
      const second = half ? OTHER_SPARE : SPARE;
      get(inverted ? second : secondHalf(i, half));
      if (!inverted) tee(second);
      getVector(i.first + half);
      simd(inverted ? s.AND_NOT : s.AND);
      if (half) simd(s.OR);
    }
    if (v128.any_true(v128.not(testedBits(i)))) {
      s.vectorConstant(testedBits(i));
      simd(s.AND);
    }
    simd(s.ANY_TRUE);
    op(w.EQZ);
    withConstant(w.MUL, inverted ? CF : ZF);
  }
  op(w.OR);
  setExactFlags();
  return true;
}

function pushEqualBytes(): void {
  simd(s.equalLanes(1));
  s.lanes(s.BITMASK, 1);
}

/** Sets a bit in `ended` for each byte from the first zero on. Its other 16 bits are set too, if there is a zero. */
function findEnd(text: u32, ended: u32): void {
  constant(0);
  get(text);
  s.pushZeros();
  pushEqualBytes();
  tee(ended);
  op(w.SUB);
  get(ended);
  op(w.OR);
  set(ended);
}

function pushFlagIfSet(slot: u32, flag: u32): void {
  get(slot);
  withConstant(w.NE, 0);
  withConstant(w.SHL, ctz(flag));
}

/** Pushes the flags and then the index. */
function findDifference(first: u32, second: u32, validOnly: bool): void {
  const firstEnded = temporary(4, 0);
  const secondEnded = temporary(4, 1);
  const found = temporary(4, 2);
  findEnd(first, firstEnded);
  findEnd(second, secondEnded);
  // Bytes match if both are valid and equal, or if neither is valid.
  get(first);
  get(second);
  pushEqualBytes();
  get(firstEnded);
  op(w.OR);
  get(firstEnded);
  get(secondEnded);
  op(w.XOR);
  withConstant(w.XOR, -1);
  op(w.AND);
  if (validOnly) {
    get(secondEnded);
    op(w.XOR);
  }
  withConstant(w.XOR, -1);
  normalize(2, false);
  tee(found);
  withConstant(w.AND, 1);
  withConstant(w.SHL, ctz(OF));
  pushFlagIfSet(found, CF);
  pushFlagIfSet(secondEnded, ZF);
  pushFlagIfSet(firstEnded, SF);
  for (let joined = 0; joined < 3; joined++) op(w.OR);
  get(found);
  withConstant(w.OR, 0x10000);
  op(w.CTZ);
}

function compareStrings(i: Instruction): bool {
  if (!mayInline(i)) return false;
  const control = <u32>i.immediate;
  const second = secondSlot(i);
  const first = firstSlot(i);
  if ((control & ~(NEGATE_VALID_ONLY | 2)) == FIRST_DIFFERENCE) {
    findDifference(first, second, (control & NEGATE_VALID_ONLY) != 0);
  } else {
    get(first);
    get(second);
    constant(control);
    callHelper(findInString.index, "vvi:i");
    tee(temporary(4));
    normalize(2, false);
    get(temporary(4));
    withConstant(w.SHR_U, 16);
  }
  setRegister(RCX, 4);
  setExactFlags();
  return true;
}

function accumulateCrc(i: Instruction): bool {
  const size = <u32>i.secondSize;
  getRegister(i.first, 4);
  pushOperand(i, i.second, size);
  if (size != 8) op(w.EXTEND_U);
  constant(size);
  callHelper(crc32.index, "ili:i");
  setRegister(i.first, 4);
  return true;
}

export function defineTextTranslators(): void {
  translateWith("ptest", testBits);
  translateWith("pcmpistri", compareStrings);
  translateWith("crc32", accumulateCrc);
}
