// The five basic operations on vectors of f32 or f64.
//
// WebAssembly's own arithmetic is the processor's when rounding is to the nearest and no NaN, infinity or
// denormal comes near. What it lacks is the inexact flag, which is recovered from the result.
import { MXCSR } from "../../../src/abi/vp";
import { add, divide, multiply, squareRoot, subtract } from "../softfloat/arithmetic";
import { INEXACT, MASK_SHIFT, ROUNDING_SHIFT } from "../softfloat/environment";
import { lanewise, pack, unpack } from "./float-lanes";
import { zeros } from "./lanes";

// These are the low bits of the opcodes.
export const SQUARE_ROOT: u32 = 0x1;
export const ADD: u32 = 0x8;
export const MULTIPLY: u32 = 0x9;
export const SUBTRACT: u32 = 0xc;
export const DIVIDE: u32 = 0xe;

/** Under NATIVE_MASK, the MXCSR that rounds to the nearest and masks the inexact exception. */
export const NATIVE_MODE: u32 = INEXACT << MASK_SHIFT;
export const NATIVE_MASK: u32 = NATIVE_MODE | (3 << ROUNDING_SHIFT);

function softLane(x: u64, y: u64, size: u32, kind: u32): u64 {
  const a = unpack(x, size);
  const b = unpack(y, size);
  if (kind == ADD) return pack(add(a, b), size);
  if (kind == SUBTRACT) return pack(subtract(a, b), size);
  if (kind == MULTIPLY) return pack(multiply(a, b), size);
  return pack(kind == DIVIDE ? divide(a, b) : squareRoot(b), size);
}

@inline export function allSet(mask: v128): bool {
  return i32x4.all_true(mask);
}

/** The lanes that are zero, or so near to 1 that neither a result nor its rounding error can leave the normal range. */
@inline export function moderate<T>(v: v128): v128 {
  const magnitude = v128.abs<T>(v);
  const least = v128.splat<T>(<T>(sizeof<T>() == 4 ? 1e-11 : 1e-130));
  const most = v128.splat<T>(<T>(sizeof<T>() == 4 ? 1e11 : 1e130));
  return v128.or(v128.eq<T>(v, zeros()), v128.and(v128.ge<T>(magnitude, least), v128.le<T>(magnitude, most)));
}

/** The upper half of each significand, as Veltkamp splits it. */
@inline function upperBits<T>(v: v128): v128 {
  const spread = v128.mul<T>(v, v128.splat<T>(<T>(sizeof<T>() == 4 ? 4097 : 134217729)));
  return v128.sub<T>(spread, v128.sub<T>(spread, v));
}

/** What a * b exceeds its rounded `product` by, exactly. This is Dekker's method. */
@inline export function productError<T>(a: v128, b: v128, product: v128): v128 {
  const aUpper = upperBits<T>(a);
  const bUpper = upperBits<T>(b);
  const aLower = v128.sub<T>(a, aUpper);
  const bLower = v128.sub<T>(b, bUpper);
  let error = v128.sub<T>(v128.mul<T>(aUpper, bUpper), product);
  error = v128.add<T>(v128.add<T>(error, v128.mul<T>(aUpper, bLower)), v128.mul<T>(aLower, bUpper));
  return v128.add<T>(error, v128.mul<T>(aLower, bLower));
}

/** The lanes in which a * b is exactly `product`. */
@inline function isProduct<T>(a: v128, b: v128, product: v128): v128 {
  return v128.and(v128.eq<T>(v128.mul<T>(a, b), product), v128.eq<T>(productError<T>(a, b, product), zeros()));
}

@inline function native<T>(kind: u32, a: v128, b: v128): v128 {
  if (kind == ADD) return v128.add<T>(a, b);
  if (kind == SUBTRACT) return v128.sub<T>(a, b);
  if (kind == MULTIPLY) return v128.mul<T>(a, b);
  return kind == DIVIDE ? v128.div<T>(a, b) : v128.sqrt<T>(b);
}

@inline function exactLanes<T>(kind: u32, a: v128, b: v128, result: v128): v128 {
  if (kind == MULTIPLY) return isProduct<T>(a, b, result);
  if (kind == DIVIDE) return isProduct<T>(result, b, a);
  if (kind == SQUARE_ROOT) return isProduct<T>(result, result, b);
  // Taking the larger term from a sum is always exact, and gives the other back only if nothing was lost.
  const addend = kind == ADD ? b : v128.neg<T>(b);
  return v128.and(v128.eq<T>(v128.sub<T>(result, a), addend), v128.eq<T>(v128.sub<T>(result, addend), a));
}

@inline export function firstEverywhere<T>(v: v128): v128 {
  return sizeof<T>() == 4 ? i32x4.shuffle(v, v, 0, 0, 0, 0) : i64x2.shuffle(v, v, 0, 0);
}

/** Applies the operation to every lane, or only to the first if `scalar` is set. */
@inline export function arithmetic<T>(kind: u32, a: v128, b: v128, scalar: bool): v128 {
  const mxcsr = load<u32>(MXCSR);
  const y = scalar ? firstEverywhere<T>(b) : b;
  const x = kind == SQUARE_ROOT ? y : scalar ? firstEverywhere<T>(a) : a;
  const result = native<T>(kind, x, y);
  const finite = v128.eq<T>(v128.sub<T>(result, result), zeros());
  if ((mxcsr & NATIVE_MASK) != NATIVE_MODE || !allSet(v128.and(finite, v128.and(moderate<T>(x), moderate<T>(y))))) {
    return softArithmetic(kind, a, b, sizeof<T>(), scalar ? 1 : 16 / sizeof<T>());
  }
  if (!(mxcsr & INEXACT) && !allSet(exactLanes<T>(kind, x, y, result))) store<u32>(MXCSR, mxcsr | INEXACT);
  if (!scalar) return result;
  return sizeof<T>() == 4 ? i32x4.shuffle(a, result, 4, 1, 2, 3) : i64x2.shuffle(a, result, 2, 1);
}

function softArithmetic(kind: u32, a: v128, b: v128, size: u32, count: u32): v128 {
  return lanewise(softLane, a, b, size, size, count, kind);
}

/** For instructions that are made of the basic operations. */
export function packedArithmetic<T>(kind: u32, a: v128, b: v128): v128 {
  return arithmetic<T>(kind, a, b, false);
}

/** Subtracts in the even lanes and adds in the odd ones. A NaN keeps its sign. */
export function alternatingSum<T>(a: v128, b: v128): v128 {
  const evenSigns = sizeof<T>() == 4 ? i64x2.splat(0x80000000) : i64x2(i64.MIN_VALUE, 0);
  return packedArithmetic<T>(ADD, a, v128.xor(b, v128.and(evenSigns, v128.eq<T>(b, b))));
}
