// Translates the rows that have a VEX prefix and an operation. Each half becomes an instruction as SSE would have it, with
// the sources in place of its two operands, and the row's recipe translates that.

import { UPPER_HALF } from "../../../../src/abi/vp";
import { ALIGNED, CROSSING, NARROWING, SHAPE_MASK, shapeOf, SHARED, SIGNS, SINGLE, STEP, WIDENING } from "../../../cpu/avx/halves";
import { IN_MEMORY, Instruction, INSTRUCTION_SIZE } from "../../../cpu/decode/instruction";
import { byteNumbers, joinLow } from "../../../cpu/vector/lanes";
import { isXmm } from "../../../cpu/vector/operands";
import { get, memoryArgument, op, set, simd, withConstant } from "../code";
import { finishWrite, locatedOffset, locateOperand, pushLocated } from "../memory";
import { beginWrite, endUpdate } from "../operands";
import { getVector } from "../registers";
import * as w from "../wasm";
import { IN_SOURCE, loadSource, locateSecond, mayInline, requireAlignment, secondHalf, setVexResult, SOURCE, SPARE } from "./operands";
import { followRecipe } from "./recipes";
import * as s from "./simd";

const HALF = memory.data(INSTRUCTION_SIZE, 8);

/** Pushes the result of the operation on two locations. */
function pushHalf(i: Instruction, first: usize, second: usize, secondSize: u32, control: u32): void {
  const half = changetype<Instruction>(HALF);
  memory.copy(HALF, changetype<usize>(i), INSTRUCTION_SIZE);
  half.first = first;
  half.second = i.isImmediate(second) ? HALF + offsetof<Instruction>("immediate") : second;
  half.size = min<u8>(i.size, 16);
  half.secondSize = <u8>secondSize;
  half.immediate = control;
  followRecipe(half);
}

/** Returns the location of what one half gets of the second operand, which is `size` bytes. */
function prepareSecond(i: Instruction, shape: u32, half: u32, size: u32): usize {
  const offset = half && shape != SHARED ? size : 0;
  if (i.second == IN_MEMORY) {
    loadSource(offset, size);
  } else if (shape == WIDENING && half) {
    getVector(i.second);
    getVector(i.second);
    s.shuffle(i8x16.add(byteNumbers(), i8x16.splat(<i8>size)));
    set(SOURCE);
  } else {
    return i.second + offset;
  }
  return IN_SOURCE;
}

function pushHalfAt(i: Instruction, half: u32): void {
  const shape = shapeOf(i) & SHAPE_MASK;
  const size = <u32>i.secondSize >> u32(shape != SHARED);
  const control = <u32>i.immediate >> (half ? shapeOf(i) / STEP : 0);
  pushHalf(i, isXmm(i.third) ? i.third + half : i.third, prepareSecond(i, shape, half, size), size, control);
}

/** A store of 32 bytes. */
function storeHalves(i: Instruction): void {
  locateOperand(i, i.size, true, false);
  for (let half: u32 = 0; half < i.size; half += UPPER_HALF) {
    pushLocated();
    pushHalfAt(i, half);
    simd(w.V128_STORE);
    memoryArgument(locatedOffset() + half);
  }
  finishWrite();
}

/** VPERMQ and VPERMPD. */
function pushCrossedHalves(i: Instruction): void {
  get(secondHalf(i, 0));
  set(SPARE);
  const high = secondHalf(i, UPPER_HALF);
  for (let control = <u32>i.immediate, half = 0; half < 2; half++, control >>= 4) {
    get(SPARE);
    get(high);
    s.shuffle(joinLow(quadwordBytes(control), quadwordBytes(control >> 2)));
  }
}

@inline function quadwordBytes(number: u32): v128 {
  return i8x16.add(byteNumbers(), i8x16.splat(<i8>((number & 3) << 3)));
}

export function translateHalves(i: Instruction): bool {
  if (!mayInline(i)) return false;
  const shape = shapeOf(i) & SHAPE_MASK;
  if (shapeOf(i) & ALIGNED) requireAlignment(i);
  if (i.first == IN_MEMORY && i.size == 32) {
    storeHalves(i);
    return true;
  }
  beginWrite(i);
  if (shape != SINGLE) locateSecond(i);
  if (shape == SINGLE) pushHalf(i, i.third, i.second, i.secondSize, <u32>i.immediate);
  else if (shape == CROSSING) pushCrossedHalves(i);
  else for (let half: u32 = 0; half <= <u32>UPPER_HALF; half += UPPER_HALF) pushHalfAt(i, half);
  if (shape == NARROWING) s.shuffle(joinLow(quadwordBytes(0), quadwordBytes(2)));
  if (shape == SIGNS) {
    withConstant(w.SHL, shapeOf(i) / STEP);
    op(w.OR);
  }
  if (isXmm(i.first)) return setVexResult(i);
  endUpdate(i);
  return true;
}
