// FMA: x * y + z, rounded once.
//
// This module must run on engines that have no fused instruction. So for moderate operands it computes the product and
// the sum without error, as pairs of doubles, and rounds their low part to odd, which makes the last rounding the right
// one. That is Boldo and Melquiond's method. Any other operands go to software floating point.
import { MXCSR, UPPER_HALF } from "../../../src/abi/vp";
import { Instruction, REX_W } from "../decode/instruction";
import { form } from "../decode/table";
import { INEXACT } from "../softfloat/environment";
import { multiplyAdd } from "../softfloat/fused";
import { clearFault, faulted } from "../state/fault";
import { allSet, firstEverywhere, moderate, NATIVE_MASK, NATIVE_MODE, productError } from "../vector/float-arithmetic";
import { beginHalves, beginSse, finishHalves, finishSse, pack, unpack } from "../vector/float-lanes";
import { joinLow, lane, withLane, zeros } from "../vector/lanes";
import { avxAvailable, sourceBytes, writeHalves, writeLowerHalf } from "../vector/operands";
import { upperHalf } from "../vector/shuffles";

// A `kind` is the low digit of the opcode. Its high digit gives the order of the operands: 132, 213 or 231.
const ADDS_IN_ODD_LANES: u32 = 6;
const ADDS_IN_EVEN_LANES: u32 = 7;
const ORDER_132: u32 = 0x90;
const ORDER_213: u32 = 0xa0;

@inline export function isScalarKind(kind: u32): bool {
  return kind > ADDS_IN_EVEN_LANES && (kind & 1) != 0;
}

@inline export function fusedLaneSize(i: Instruction): u32 {
  return i.prefixes & REX_W ? 8 : 4;
}

@inline function signBits(size: u32): v128 {
  return size == 4 ? i32x4.splat(i32.MIN_VALUE) : i64x2.splat(i64.MIN_VALUE);
}

/** The sign bits of the lanes in which the product is negated. */
@inline export function productSigns(kind: u32, size: u32): v128 {
  return kind >= 0xc ? signBits(size) : zeros();
}

/** The sign bits of the lanes in which z is subtracted. */
@inline export function addendSigns(kind: u32, size: u32): v128 {
  const even = size == 4 ? i64x2.splat(0xffff_ffff) : i64x2(-1, 0);
  if (kind <= ADDS_IN_EVEN_LANES) return v128.and(signBits(size), kind == ADDS_IN_ODD_LANES ? even : v128.not(even));
  return kind & 2 ? signBits(size) : zeros();
}

/** Which of an instruction's operands is x (0), y (1) or z (2). */
export function fusedOperand(opcode: u32, term: u32, first: usize, third: usize, second: usize): usize {
  const order = opcode & 0xf0;
  if (term == 0) return order == ORDER_132 ? first : third;
  if (term == 1) return order == ORDER_213 ? first : second;
  return order == ORDER_132 ? third : order == ORDER_213 ? second : first;
}

/** What a + b exceeds its rounded `sum` by, exactly. */
@inline function sumError(a: v128, b: v128, sum: v128): v128 {
  const fromB = f64x2.sub(sum, a);
  return f64x2.add(f64x2.sub(a, f64x2.sub(sum, fromB)), f64x2.sub(b, fromB));
}

/** Of the two doubles around `sum + error`, the one whose last bit is set. Without an error, it is `sum`. */
@inline function roundToOdd(sum: v128, error: v128): v128 {
  const inexact = f64x2.ne(error, zeros());
  const towardZero = v128.and(inexact, i64x2.shr_s(v128.xor(sum, error), 63));
  return v128.or(i64x2.add(sum, towardZero), i64x2.shr_u(inexact, 63));
}

@inline function noteErrors(errors: v128): void {
  if (v128.any_true(errors)) store<u32>(MXCSR, load<u32>(MXCSR) | INEXACT);
}

/** For the first two lanes. The product of two singles is exact as a double. */
@inline function fuseTwoSingles(x: v128, y: v128, z: v128): v128 {
  const product = f64x2.mul(f64x2.promote_low_f32x4(x), f64x2.promote_low_f32x4(y));
  const addend = f64x2.promote_low_f32x4(z);
  const sum = f64x2.add(product, addend);
  const odd = roundToOdd(sum, sumError(product, addend, sum));
  const result = f32x4.demote_f64x2_zero(odd);
  noteErrors(f64x2.ne(f64x2.promote_low_f32x4(result), odd));
  return result;
}

@inline function fuseDoubles(x: v128, y: v128, z: v128): v128 {
  const product = f64x2.mul(x, y);
  const high = f64x2.add(product, z);
  const fromProduct = productError<f64>(x, y, product);
  const fromSum = sumError(product, z, high);
  const low = f64x2.add(fromProduct, fromSum);
  const odd = roundToOdd(low, sumError(fromProduct, fromSum, low));
  const result = f64x2.add(high, odd);
  noteErrors(f64x2.ne(sumError(high, odd, result), zeros()));
  // Adding nothing would lose the sign of a zero.
  return v128.bitselect(high, result, f64x2.eq(odd, zeros()));
}

function fuseInSoftware(x: v128, y: v128, z: v128, size: u32, count: u32): v128 {
  beginSse();
  let result = zeros();
  for (let at: u32 = 0; at < count; at++) {
    const value = multiplyAdd(unpack(lane(x, size, at), size), unpack(lane(y, size, at), size), unpack(lane(z, size, at), size));
    result = withLane(result, size, at, pack(value, size));
  }
  finishSse();
  return result;
}

/** A NaN keeps its sign. */
@inline function negated<T>(v: v128, signs: v128): v128 {
  return v128.xor(v, v128.and(signs, v128.eq<T>(v, v)));
}

@inline function fuse<T>(x: v128, y: v128, z: v128, kind: u32): v128 {
  const size = <u32>sizeof<T>();
  const scalar = isScalarKind(kind);
  x = negated<T>(scalar ? firstEverywhere<T>(x) : x, productSigns(kind, size));
  y = scalar ? firstEverywhere<T>(y) : y;
  z = negated<T>(scalar ? firstEverywhere<T>(z) : z, addendSigns(kind, size));
  if ((load<u32>(MXCSR) & NATIVE_MASK) != NATIVE_MODE || !allSet(v128.and(moderate<T>(x), v128.and(moderate<T>(y), moderate<T>(z))))) {
    return fuseInSoftware(x, y, z, size, scalar ? 1 : 16 / size);
  }
  if (size == 8) return fuseDoubles(x, y, z);
  const low = fuseTwoSingles(x, y, z);
  return scalar ? low : joinLow(low, fuseTwoSingles(upperHalf(x), upperHalf(y), upperHalf(z)));
}

// Of a scalar kind's result, only the first lane has a meaning.

export function fusedSingles(x: v128, y: v128, z: v128, kind: u32): v128 {
  return fuse<f32>(x, y, z, kind);
}

export function fusedDoubles(x: v128, y: v128, z: v128, kind: u32): v128 {
  return fuse<f64>(x, y, z, kind);
}

function fuseHalf(i: Instruction, source: usize, half: u32): v128 {
  const x = v128.load(fusedOperand(i.opcode, 0, i.first, i.third, source) + half);
  const y = v128.load(fusedOperand(i.opcode, 1, i.first, i.third, source) + half);
  const z = v128.load(fusedOperand(i.opcode, 2, i.first, i.third, source) + half);
  return fusedLaneSize(i) == 4 ? fusedSingles(x, y, z, i.opcode & 15) : fusedDoubles(x, y, z, i.opcode & 15);
}

function computeFused(i: Instruction): void {
  if (!avxAvailable()) return;
  const source = sourceBytes(i);
  if (faulted()) return;
  if (i.size == 16) {
    const result = fuseHalf(i, source, 0);
    return writeLowerHalf(i, i.secondSize == 16 ? result : withLane(v128.load(i.first), i.secondSize, 0, lane(result, i.secondSize, 0)));
  }
  const mxcsr = beginHalves();
  const lower = fuseHalf(i, source, 0);
  clearFault();
  const upper = fuseHalf(i, source, UPPER_HALF);
  finishHalves(mxcsr);
  writeHalves(i, lower, upper);
}

export function isFused(handler: u32): bool {
  return handler == computeFused.index;
}

function defineKind(kind: u32, name: string): void {
  const orders = ["132", "213", "231"];
  for (let variant = 0; variant < 2 * orders.length; variant++) {
    const double = (variant & 1) != 0;
    const encoding = " 66 0F 38 " + "9AB".charAt(variant >> 1) + "6789ABCDEF".charAt(kind - 6) + (double ? " W1" : " W0");
    const stem = "vf" + name + orders[variant >> 1];
    if (isScalarKind(kind)) {
      form("VEX" + encoding, stem + (double ? "sd" : "ss"), double ? "Vx Hx Wq" : "Vx Hx Wd", computeFused, "cpuid=FMA");
    } else {
      form("VEX.128" + encoding, stem + (double ? "pd" : "ps"), "Vx Hx Wx", computeFused, "cpuid=FMA");
      form("VEX.256" + encoding, stem + (double ? "pd" : "ps"), "Vu Hu Wu", computeFused, "cpuid=FMA");
    }
  }
}

export function defineFusedForms(): void {
  const names = ["maddsub", "msubadd", "madd", "madd", "msub", "msub", "nmadd", "nmadd", "nmsub", "nmsub"];
  for (let at = 0; at < names.length; at++) defineKind(ADDS_IN_ODD_LANES + at, names[at]);
}
