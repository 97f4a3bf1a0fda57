// The basic operations. Operands have up to 64 bits; a result has enough more to be rounded correctly, once.
import { DOWN, INVALID, roundingMode, signal } from "./environment";
import { both, checkDenormal, dividedByZero, either, invalid, propagateNan } from "./operands";
import {
  exponent, extraBits, INFINITE, infinity, is, isSignalling, jam32, NAN, negate, normalized, Real, real, sign, significand, SPECIAL,
  TOP_BIT, UNSUPPORTED, ZERO, zero,
} from "./real";
import { divideWide, productHigh, quotientDigit, shiftedHigh, shiftedLow } from "./wide-integer";

export const LESS: i32 = 0;
export const EQUAL: i32 = 1;
export const GREATER: i32 = 2;
export const UNORDERED: i32 = 3;

/** The sum of two numbers that cancel. */
@inline export function cancelled(): Real {
  return zero(i32(roundingMode() == DOWN));
}

/** Both operands must be finite and not zero. */
@inline export function hasSmallerMagnitude(a: Real, b: Real): bool {
  if (exponent(a) != exponent(b)) return exponent(a) < exponent(b);
  return significand(a) != significand(b) ? significand(a) < significand(b) : extraBits(a) < extraBits(b);
}

/** Unlike the other operations, this one also uses its operands' extra bits. */
export function add(a: Real, b: Real): Real {
  if (either(a, b, SPECIAL)) {
    if (either(a, b, NAN)) return propagateNan(a, b);
    if (both(a, b, INFINITE) && sign(a) != sign(b)) return invalid();
    checkDenormal(a, b);
    if (both(a, b, ZERO)) return sign(a) == sign(b) ? a : cancelled();
    if (is(a, INFINITE) || is(b, ZERO)) return a;
    if (is(b, INFINITE) || is(a, ZERO)) return b;
  }
  if (hasSmallerMagnitude(a, b)) {
    const larger = b;
    b = a;
    a = larger;
  }
  const power = exponent(a);
  const count = power - exponent(b);
  const aHigh = significand(a);
  const aLow = <u64>extraBits(a) << 32;
  const bHigh = shiftedHigh(significand(b), count);
  const bLow = shiftedLow(significand(b), <u64>extraBits(b) << 32, count);
  if (sign(a) != sign(b)) {
    if (aHigh == bHigh && aLow == bLow) return cancelled();
    return normalized(sign(a), power, aHigh - bHigh - u64(aLow < bLow), aLow - bLow);
  }
  const low = aLow + bLow;
  const high = aHigh + bHigh + u64(low < aLow);
  // The first operand's top bit is set, so the sum's is clear only after a carry.
  if (<i64>(high & ~bHigh) < 0) return real(sign(a), power, high, jam32(low));
  return real(sign(a), power + 1, TOP_BIT | (high >> 1), jam32((high << 63) | (low >> 1) | (low & 1)));
}

@inline export function subtract(a: Real, b: Real): Real {
  return add(a, is(b, NAN) ? b : negate(b));
}

export function multiply(a: Real, b: Real): Real {
  const negative = sign(a) ^ sign(b);
  if (either(a, b, SPECIAL)) {
    if (either(a, b, NAN)) return propagateNan(a, b);
    if (either(a, b, INFINITE) && either(a, b, ZERO)) return invalid();
    checkDenormal(a, b);
    if (either(a, b, INFINITE)) return infinity(negative);
    if (either(a, b, ZERO)) return zero(negative);
  }
  const high = productHigh(significand(a), significand(b));
  const low = significand(a) * significand(b);
  const shift = ~high >> 63;
  const power = exponent(a) + exponent(b) + 1 - <i32>shift;
  return real(negative, power, (high << shift) | ((low >> 63) & shift), jam32(low << shift));
}

export function divide(a: Real, b: Real): Real {
  const negative = sign(a) ^ sign(b);
  if (either(a, b, SPECIAL)) {
    if (either(a, b, NAN)) return propagateNan(a, b);
    if (both(a, b, INFINITE | ZERO)) return invalid();
    if (is(b, ZERO) && !is(a, INFINITE)) return dividedByZero(negative);
    checkDenormal(a, b);
    if (is(a, INFINITE)) return infinity(negative);
    if (is(a, ZERO) || is(b, INFINITE)) return zero(negative);
  }
  const divisor = significand(b);
  const shift = u64(significand(a) >= divisor);
  const low = (significand(a) & shift) << 63;
  const quotient = divideWide(significand(a) >> shift, low, divisor);
  const remainder = low - quotient * divisor;
  const digit = quotientDigit(remainder, 0, divisor);
  const inexact = remainder << 32 != digit * divisor;
  return real(negative, exponent(a) - exponent(b) - 1 + <i32>shift, quotient, <u32>digit | u32(inexact));
}

export function squareRoot(x: Real): Real {
  if (is(x, NAN)) return propagateNan(x, x);
  if (is(x, ZERO)) return x;
  if (sign(x)) return invalid();
  checkDenormal(x, x);
  if (is(x, INFINITE)) return x;

  // The integer root of a 128-bit number with an even exponent: an estimate from below, and one Newton step.
  const even = <u64>(~exponent(x) & 1);
  const high = significand(x) >> even;
  const low = (significand(x) & even) << 63;
  const estimate = sqrt(<f64>high) * 4294967296.0 - 8192.0;
  let root = <u64>estimate;
  let restLow = low - root * root;
  let restHigh = high - productHigh(root, root) - u64(low < root * root);
  root += <u64>((<f64>restHigh * 18446744073709551616.0 + <f64>restLow) / (2 * estimate) - 0.25);
  restLow = low - root * root;
  restHigh = high - productHigh(root, root) - u64(low < root * root);
  // The root is now right or one too small. The next square is 2 * root + 1 further on.
  const stepLow = (root << 1) | 1;
  const stepHigh = root >> 63;
  if (restHigh > stepHigh || (restHigh == stepHigh && restLow >= stepLow)) {
    restHigh -= stepHigh + u64(restLow < stepLow);
    restLow -= stepLow;
    root++;
  }
  const pastHalf = restHigh != 0 || restLow > root;
  return real(0, exponent(x) >> 1, root, pastHalf ? 0x80000001 : u32(restLow != 0));
}

/** A quiet NaN is invalid only when `signalling`. */
export function compare(a: Real, b: Real, signalling: bool): i32 {
  if (either(a, b, NAN)) {
    if (signalling || isSignalling(a) || isSignalling(b) || either(a, b, UNSUPPORTED)) signal(INVALID);
    return UNORDERED;
  }
  checkDenormal(a, b);
  if (both(a, b, ZERO)) return EQUAL;
  if (sign(a) != sign(b)) return sign(a) ? LESS : GREATER;
  if (both(a, b, INFINITE)) return EQUAL;
  let smaller = is(a, ZERO) || is(b, INFINITE);
  if (!either(a, b, ZERO | INFINITE)) {
    if (exponent(a) == exponent(b) && significand(a) == significand(b)) return EQUAL;
    smaller = hasSmallerMagnitude(a, b);
  }
  return smaller == <bool>sign(a) ? GREATER : LESS;
}
