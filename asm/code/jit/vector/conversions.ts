// Conversions between integers, singles and doubles. See guards.ts for when the inline code is exact.
// A recipe's parameter is the size of the floating-point lanes: of those that it reads, if there is a choice.

import { Instruction } from "../../../cpu/decode/instruction";
import { INEXACT } from "../../../cpu/softfloat/environment";
import { zeros } from "../../../cpu/vector/lanes";
import { addConstant, close, get, op, openUnlikely, set, simd, temporary, withConstant } from "../code";
import { pushOperand } from "../operands";
import * as w from "../wasm";
import {
  beginFastPath, beginSlowPath, leastNormal, orElseCallOperation, pushOutside, pushUnsettled, pushUnusual, ROUNDING, slowIf, slowIfAny,
} from "./guards";
import { firstSlot, givesVector, secondSlot, SPARE } from "./operands";
import { callOperation, recipe } from "./recipes";
import * as s from "./simd";

function scalarOfInteger(i: Instruction, size: u32): void {
  const integerSize = <u32>i.secondSize;
  const value = temporary(integerSize);
  const mayRound = integerSize >= size;
  pushOperand(i, i.second, integerSize);
  set(value);
  const first = firstSlot(i);
  if (mayRound) {
    const exactLimit = (<i64>1) << (size == 4 ? 24 : 53);
    beginFastPath(w.TYPE_V128);
    get(value);
    addConstant(exactLimit, integerSize);
    withConstant(w.GT_U, 2 * exactLimit, integerSize);
    pushUnsettled();
    op(w.AND);
    slowIf();
  }
  get(first);
  get(value);
  s.floatOfInteger(integerSize, size);
  s.replaceFloat(size);
  if (!mayRound) return;
  beginSlowPath();
  s.pushZeros();
  get(value);
  s.replaceLane(integerSize, 0);
  set(SPARE);
  callOperation(i, SPARE);
  close();
}

function singlesOfIntegers(i: Instruction, _: u32): void {
  const second = secondSlot(i);
  firstSlot(i);
  beginFastPath(w.TYPE_V128);
  pushUnsettled();
  slowIf();
  get(second);
  simd(s.F32X4_OF_I32X4);
  orElseCallOperation(i, second);
}

function doublesOfIntegers(i: Instruction, _: u32): void {
  get(secondSlot(i));
  simd(s.F64X2_OF_I32X4);
}

function changePrecision(i: Instruction, size: u32): void {
  const count = min<u32>(i.secondSize / size, 2);
  const second = secondSlot(i);
  const first = firstSlot(i);
  beginFastPath(w.TYPE_V128);
  get(second);
  if (size == 4) pushUnusual(size, count);
  else pushOutside(size, count, leastNormal(4), 127, v128.not(zeros()));
  slowIfAny();
  if (size == 8) {
    pushUnsettled();
    slowIf();
  }
  if (count == 1) get(first);
  get(second);
  simd(size == 4 ? s.PROMOTE_F32X4 : s.DEMOTE_F64X2);
  if (count == 1) s.mergeLow(12 - size);
  orElseCallOperation(i, second);
}

/** With bit 8 of its parameter set, it truncates. */
function toIntegers(i: Instruction, parameter: u32): void {
  const size = parameter & 0xff;
  const truncates = parameter > 0xff;
  const packed = givesVector(i);
  const integerSize: u32 = packed ? 4 : i.size;
  const second = secondSlot(i);
  if (packed) firstSlot(i);
  beginFastPath(packed ? w.TYPE_V128 : integerSize == 8 ? w.TYPE_I64 : w.TYPE_I32);
  get(second);
  // Rounding must not carry a number past the limit.
  pushOutside(size, packed ? 16 / size : 1, leastNormal(size), 8 * integerSize - (truncates ? 1 : 2), v128.not(zeros()));
  slowIfAny();
  get(second);
  s.packedFloat(truncates ? s.FLOAT_TRUNC : s.FLOAT_NEAREST, size);
  set(SPARE);

  // Programs that keep whole numbers in floats may never set the inexact flag.
  pushUnsettled(truncates ? INEXACT : ROUNDING | INEXACT);
  openUnlikely();
  get(SPARE);
  get(second);
  s.packedFloat(s.FLOAT_NE, size);
  s.lanes(s.BITMASK, size);
  if (!packed) withConstant(w.AND, 1);
  slowIf();
  close();

  get(truncates ? second : SPARE);
  if (packed) {
    simd(size == 4 ? s.I32X4_OF_F32X4 : s.I32X4_OF_F64X2);
  } else {
    s.extractFloat(size);
    s.integerOfFloat(size, integerSize);
  }
  orElseCallOperation(i, second);
}

export function defineConversionRecipes(): void {
  recipe("cvtsi2ss", scalarOfInteger, 4);
  recipe("cvtsi2sd", scalarOfInteger, 8);
  recipe("cvtdq2ps", singlesOfIntegers);
  recipe("cvtdq2pd", doublesOfIntegers);
  recipe("cvtss2sd cvtps2pd", changePrecision, 4);
  recipe("cvtsd2ss cvtpd2ps", changePrecision, 8);
  recipe("cvtss2si cvtps2dq", toIntegers, 4);
  recipe("cvtsd2si cvtpd2dq", toIntegers, 8);
  recipe("cvttss2si cvttps2dq", toIntegers, 0x104);
  recipe("cvttsd2si cvttpd2dq", toIntegers, 0x108);
}
