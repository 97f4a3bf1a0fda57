// Floating-point arithmetic and comparison. See guards.ts for when the inline code is exact.

import { MXCSR } from "../../../../src/abi/vp";
import { Instruction } from "../../../cpu/decode/instruction";
import { INEXACT } from "../../../cpu/softfloat/environment";
import { KIND_EXACT, ZF } from "../../../cpu/state/flags";
import { compareFirstLanes, relationsOf } from "../../../cpu/vector/floats";
import { zeros } from "../../../cpu/vector/lanes";
import { close, constant, get, loadFixed, op, set, simd, withConstant } from "../code";
import { flagSlot, setFlags } from "../flags";
import { callHelper } from "../module";
import { beginWrite, endUpdate } from "../operands";
import { translateWith } from "../translators";
import { inSlot } from "../value";
import * as w from "../wasm";
import {
  beginFastPath, beginSlowPath, orElseCallOperation, pushOutside, pushPair, pushUnsettled, pushUnusual, ROUNDING, slowIf, slowIfAny,
} from "./guards";
import { pickLanes } from "./integers";
import { firstSlot, mayInline, OTHER_SPARE, secondSlot, SPARE } from "./operands";
import { Recipe, recipe } from "./recipes";
import * as s from "./simd";

// A recipe's parameter has the size of a lane in its low byte, and an opcode above it.
@inline function sizeIn(parameter: u32): u32 {
  return parameter & 0xff;
}

@inline function isScalar(i: Instruction): bool {
  return i.secondSize < 16;
}

/** Products and quotients of numbers whose exponents are within this of zero are normal. */
@inline function moderate(size: u32): i32 {
  return size == 4 ? 62 : 510;
}

/** Pops a vector. Pushes one that is zero only if the first `count` lanes are moderate. */
export function pushImmoderate(size: u32, count: u32, zeroLanes: v128): void {
  pushOutside(size, count, -moderate(size), moderate(size), zeroLanes);
}

function guardOperands(opcode: u32, size: u32, scalar: bool, first: u32, second: u32): void {
  const all = v128.not(zeros());
  const divides = opcode == s.FLOAT_DIV;
  if (scalar) {
    pushPair(first, second, size);
    pushImmoderate(size, 2, divides ? i32x4(-1, size == 4 ? 0 : -1, 0, 0) : all);
  } else {
    get(first);
    pushImmoderate(size, 16 / size, all);
    get(second);
    pushImmoderate(size, 16 / size, divides ? zeros() : all);
    simd(s.OR);
  }
  slowIfAny();
  pushUnsettled();
  slowIf();
}

function arithmetic(i: Instruction, parameter: u32): void {
  const size = sizeIn(parameter);
  const opcode = parameter >> 8;
  const second = secondSlot(i);
  const first = firstSlot(i);
  beginFastPath(w.TYPE_V128);
  guardOperands(opcode, size, isScalar(i), first, second);
  get(first);
  if (isScalar(i)) {
    // The other lanes might be denormal, which some hosts are slow to compute with.
    pushScalars(first, second, size);
    s.scalarFloat(opcode, size);
    s.replaceFloat(size);
  } else {
    get(second);
    s.packedFloat(opcode, size);
  }
  orElseCallOperation(i, second);
}

function pushScalars(first: u32, second: u32, size: u32): void {
  get(first);
  s.extractFloat(size);
  get(second);
  s.extractFloat(size);
}

function horizontal(i: Instruction, parameter: u32): void {
  const size = sizeIn(parameter);
  const second = secondSlot(i);
  for (let odd = 0; odd < 2; odd++) {
    get(firstSlot(i));
    get(second);
    pickLanes(odd != 0, size);
    set(odd ? OTHER_SPARE : SPARE);
  }
  beginFastPath(w.TYPE_V128);
  guardOperands(s.FLOAT_ADD, size, false, SPARE, OTHER_SPARE);
  get(SPARE);
  get(OTHER_SPARE);
  s.packedFloat(parameter >> 8, size);
  orElseCallOperation(i, second);
}

/** Opens the fast path of an operation on the second operand alone, which must be no NaN and no denormal. */
function beginUnary(i: Instruction, size: u32): u32 {
  const second = secondSlot(i);
  firstSlot(i);
  beginFastPath(w.TYPE_V128);
  get(second);
  pushUnusual(size, isScalar(i) ? 1 : 16 / size);
  slowIfAny();
  return second;
}

function endUnary(i: Instruction, opcode: u32, size: u32, second: u32): void {
  if (isScalar(i)) {
    get(firstSlot(i));
    get(second);
    s.extractFloat(size);
    s.scalarFloat(opcode, size);
    s.replaceFloat(size);
  } else {
    get(second);
    s.packedFloat(opcode, size);
  }
  orElseCallOperation(i, second);
}

function squareRoot(i: Instruction, size: u32): void {
  const second = beginUnary(i, size);
  get(second);
  s.lanes(s.BITMASK, size);
  if (isScalar(i)) withConstant(w.AND, 1);
  pushUnsettled();
  op(w.OR);
  slowIf();
  endUnary(i, s.FLOAT_SQRT, size, second);
}

/** In the immediate, bits 1:0 are the rounding mode, bit 2 defers to MXCSR's, and bit 3 hides an inexact result. */
function round(i: Instruction, size: u32): void {
  const control = <u32>i.immediate;
  const mode = control & 4 ? 0 : control & 3;
  const second = beginUnary(i, size);
  pushUnsettled((control & 4 ? ROUNDING : 0) | (control & 8 ? 0 : INEXACT));
  slowIf();
  endUnary(i, mode == 0 ? s.FLOAT_NEAREST : mode == 1 ? s.FLOAT_FLOOR : mode == 2 ? s.FLOAT_CEIL : s.FLOAT_TRUNC, size, second);
}

function guardComparison(size: u32, scalar: bool, first: u32, second: u32): void {
  if (scalar) {
    pushPair(first, second, size);
    pushUnusual(size, 2);
  } else {
    get(first);
    pushUnusual(size, 16 / size);
    get(second);
    pushUnusual(size, 16 / size);
    simd(s.OR);
  }
  slowIfAny();
}

/** Opens the fast path of a comparison that gives a vector, and returns the slot of the second operand. */
function beginSelection(i: Instruction, size: u32): u32 {
  const second = secondSlot(i);
  const first = firstSlot(i);
  beginFastPath(w.TYPE_V128);
  guardComparison(size, isScalar(i), first, second);
  if (isScalar(i)) get(first);
  return second;
}

function endSelection(i: Instruction, size: u32, second: u32): void {
  if (isScalar(i)) s.mergeLow(size);
  orElseCallOperation(i, second);
}

/** MIN, and MAX, whose opcode has bit 1 set. Of two zeros, both give the second. */
function extreme(i: Instruction, size: u32): void {
  const second = beginSelection(i, size);
  get(second);
  get(firstSlot(i));
  s.pickFloat((i.opcode & 2) != 0, size);
  endSelection(i, size, second);
}

/** For each set of the relations less (1), equal (2) and greater (4), other than none and all, the comparison that holds in them. */
const COMPARISONS = memory.data<u8>([0, 0x5d, 0x5b, 0x5f, 0x5e, 0x5c, 0x60]);

/** The fast path has no NaNs, so it does not matter whether the predicate holds for those. */
function compareToMask(i: Instruction, size: u32): void {
  const second = beginSelection(i, size);
  const relations = relationsOf(<u32>i.immediate & (i.isVex ? 15 : 7)) & 7;
  if (relations == 0 || relations == 7) {
    s.vectorConstant(i32x4.splat(relations ? -1 : 0));
  } else {
    get(firstSlot(i));
    get(second);
    s.packedFloat(load<u8>(COMPARISONS + relations), size);
  }
  endSelection(i, size, second);
}

function compareToFlags(i: Instruction): bool {
  if (!mayInline(i)) return false;
  const size = <u32>i.secondSize;
  const second = secondSlot(i);
  const first = firstSlot(i);
  beginFastPath(w.TYPE_I32);
  guardComparison(size, true, first, second);
  pushScalars(first, second, size);
  s.scalarFloat(s.FLOAT_LT, size);
  pushScalars(first, second, size);
  s.scalarFloat(s.FLOAT_EQ, size);
  withConstant(w.SHL, ctz(ZF));
  op(w.OR);
  beginSlowPath();
  get(first);
  get(second);
  constant(size);
  constant(i.opcode & 1);
  callHelper(compareFirstLanes.index, "vvii:i");
  close();
  set(flagSlot(4, 0));
  setFlags(KIND_EXACT, 4, inSlot(flagSlot(4, 0)));
  return true;
}

function storeMxcsr(i: Instruction): bool {
  if (!mayInline(i)) return false;
  beginWrite(i);
  loadFixed(w.I32_LOAD, MXCSR);
  endUpdate(i);
  return true;
}

function family(stem: string, emit: Recipe, opcode: u32 = 0): void {
  recipe(stem + "ps " + stem + "ss", emit, 4 | (opcode << 8));
  recipe(stem + "pd " + stem + "sd", emit, 8 | (opcode << 8));
}

export function defineFloatRecipes(): void {
  family("add", arithmetic, s.FLOAT_ADD);
  family("sub", arithmetic, s.FLOAT_SUB);
  family("mul", arithmetic, s.FLOAT_MUL);
  family("div", arithmetic, s.FLOAT_DIV);
  family("hadd", horizontal, s.FLOAT_ADD);
  family("hsub", horizontal, s.FLOAT_SUB);
  family("sqrt", squareRoot);
  family("round", round);
  family("min", extreme);
  family("max", extreme);
  family("cmp", compareToMask);
  translateWith("comiss comisd ucomiss ucomisd", compareToFlags);
  translateWith("stmxcsr", storeMxcsr);
}

export function defineAvxComparisonRecipes(): void {
  family("vcmp", compareToMask);
}
