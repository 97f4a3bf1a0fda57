// The tests that let WebAssembly's floating point stand for the processor's.
//
// The two agree, flags and all, when no NaN, denormal, overflow or underflow is involved, and either the result
// is exact, or rounding is to the nearest and the inexact flag is set already. That flag is sticky, so in most
// programs it is. Where a guard fails, the code calls the instruction's operation. That cannot fault, since
// vector code is inlined only while MXCSR masks every exception.

import { MXCSR } from "../../../../src/abi/vp";
import { Instruction } from "../../../cpu/decode/instruction";
import { INEXACT, ROUNDING_SHIFT } from "../../../cpu/softfloat/environment";
import { byteNumbers } from "../../../cpu/vector/lanes";
import { branch, branchIfUnlikely, close, get, loadFixed, open, simd, tee, withConstant } from "../code";
import * as w from "../wasm";
import { GUARDED } from "./operands";
import { callOperation } from "./recipes";
import * as s from "./simd";

export const ROUNDING: u32 = 3 << ROUNDING_SHIFT;

let slowLabel: u32 = 0;
let doneLabel: u32 = 0;

/** Every register that the fast path reads must be cached by now. */
export function beginFastPath(resultType: u32): void {
  doneLabel = open(w.BLOCK, resultType);
  slowLabel = open(w.BLOCK);
}

/** Pops a condition. */
export function slowIf(): void {
  branchIfUnlikely(slowLabel);
}

/** Pops a vector. */
export function slowIfAny(): void {
  simd(s.ANY_TRUE);
  slowIf();
}

/** The fast path's result is on the stack. What is emitted next gives the slow path's. */
export function beginSlowPath(): void {
  branch(doneLabel);
  close();
}

export function orElseCallOperation(i: Instruction, second: u32): void {
  beginSlowPath();
  callOperation(i, second);
  close();
}

/** Pushes whether these bits of MXCSR differ from rounding to the nearest, with the inexact flag set. */
export function pushUnsettled(bits: u32 = ROUNDING | INEXACT): void {
  loadFixed(w.I32_LOAD, MXCSR);
  withConstant(w.AND, bits);
  withConstant(w.NE, bits & INEXACT);
}

/** The top 16 bits of twice the bits of 2^power, which leaves out the sign. */
@inline function topBits(power: i32, size: u32): i16 {
  return <i16>(size == 4 ? (power + 127) << 8 : (power + 1023) << 5);
}

/** All ones in the top 16 bits of each of the first `count` lanes. */
function topsOf(size: u32, count: u32): v128 {
  const tops = size == 4 ? i32x4.splat(0xffff0000) : i64x2.splat(0xffff000000000000);
  return v128.and(tops, i8x16.lt_u(byteNumbers(), i8x16.splat(<i8>(size * count))));
}

/**
 * Pops a vector. Pushes one that is zero only if the magnitudes of the first `count` lanes are above 2^least
 * and below 2^limit. A lane that is all ones in `zeroLanes` may also be zero.
 */
export function pushOutside(size: u32, count: u32, least: i32, limit: i32, zeroLanes: v128): void {
  const tops = topsOf(size, count);
  tee(GUARDED);
  get(GUARDED);
  s.lanes(s.ADD, size);
  tee(GUARDED);
  s.vectorConstant(v128.or(i16x8.splat(topBits(limit, size) - 1), v128.not(tops)));
  s.lanes(s.SUB_SAT_U, 2);
  s.vectorConstant(v128.and(i16x8.splat(topBits(least, size)), tops));
  // Subtracting one makes a zero wrap around to the largest value, so it passes the test of the lower bound.
  get(GUARDED);
  s.vectorConstant(zeroLanes);
  s.lanes(s.ADD, size);
  s.lanes(s.SUB_SAT_U, 2);
  simd(s.OR);
}

/** The exponent of the least normal number. */
@inline export function leastNormal(size: u32): i32 {
  return size == 4 ? -126 : -1022;
}

/** Pops a vector. Pushes one that is zero only if none of the first `count` lanes is a NaN or a denormal. */
export function pushUnusual(size: u32, count: u32): void {
  tee(GUARDED);
  s.pushZeros();
  s.packedFloat(s.FLOAT_NE, size);
  s.vectorConstant(size == 4 ? f32x4.splat(f32.MIN_NORMAL_VALUE) : f64x2.splat(f64.MIN_NORMAL_VALUE));
  get(GUARDED);
  s.vectorConstant(size == 4 ? i32x4.splat(i32.MAX_VALUE) : i64x2.splat(i64.MAX_VALUE));
  simd(s.AND);
  s.packedFloat(s.FLOAT_LE, size);
  simd(s.AND_NOT);
  if (size * count == 16) return;
  s.vectorConstant(topsOf(size, count));
  simd(s.AND);
}

/** Pushes a vector whose first two lanes are the first lanes of two others. */
export function pushPair(first: u32, second: u32, size: u32): void {
  get(first);
  get(second);
  s.shuffle(size == 4 ? i32x4(0x03020100, 0x13121110, 0x07060504, 0x17161514) : i32x4(0x03020100, 0x07060504, 0x13121110, 0x17161514));
}
