// The x87's transcendental functions. Each gives an unrounded result that is good to more than 70 bits.
import { add, hasSmallerMagnitude, multiply } from "./arithmetic";
import { arctangentOfEighths, ln2, log2OfE, pi } from "./constants";
import { INEXACT, signal, UNDERFLOW } from "./environment";
import { EXTENDED_BIAS } from "./formats";
import { both, checkDenormal, dividedByZero, either, invalid, propagateNan } from "./operands";
import {
  exponent, extraBits, fromInteger, INFINITE, is, NAN, negate, NEGATIVE, normalized, one, Real, real, scaled, sign, significand, TOP_BIT,
  withSign, ZERO, zero,
} from "./real";
import { approximate, factorialSeries, oddSeries, product, quotient } from "./series";
import { productHigh } from "./wide-integer";

const ROOT_OF_2: u64 = 0xb504f333f9de6484;
/** The x87 reduces angles by a 66-bit value of pi / 2. This is it, in units of 2^-65. */
const HALF_PI_HIGH: u64 = 3;
const HALF_PI_LOW: u64 = 0x243f6a8885a308d3;

/** 2^x - 1. The architecture defines it from -1 to 1; beyond, processors give x back. */
export function exp2Minus1(x: Real): Real {
  if (is(x, NAN)) return propagateNan(x, x);
  if (is(x, ZERO)) return x;
  if (is(x, INFINITE)) return sign(x) ? one(NEGATIVE) : x;
  checkDenormal(x, x);
  if (exponent(x) >= 0) {
    signal(INEXACT);
    return sign(x) && exponent(x) == 0 && significand(x) == TOP_BIT ? scaled(x, -1) : x;
  }
  const power = product(x, ln2());
  return approximate(factorialSeries(power, power, 1, 1));
}

/** log2((1 + s) / (1 - s)) */
function log2OfRatio(s: Real): Real {
  return product(scaled(oddSeries(s, product(s, s)), 1), log2OfE());
}

function log2OfFinite(x: Real): Real {
  const whole = exponent(x) + i32(significand(x) > ROOT_OF_2);
  const near = scaled(x, -whole);
  const above = add(near, one(NEGATIVE));
  if (is(above, ZERO)) return fromInteger(whole);
  return approximate(add(fromInteger(whole), log2OfRatio(quotient(above, add(near, one())))));
}

function timesLogarithm(y: Real, x: Real, logarithm: Real): Real {
  if (either(y, logarithm, INFINITE) && either(y, logarithm, ZERO)) return invalid();
  checkDenormal(y, x);
  if (either(y, logarithm, INFINITE | ZERO)) return multiply(y, logarithm);
  signal(INEXACT);
  if (extraBits(logarithm) != 0) return approximate(product(y, logarithm));
  const exact = multiply(y, logarithm);
  // The x87 treats even this exact result as inexact. So a tiny one underflows, though rounding loses nothing.
  if (extraBits(exact) == 0 && exponent(exact) <= -EXTENDED_BIAS) signal(UNDERFLOW);
  return exact;
}

/** y * log2(x) */
export function timesLog2(y: Real, x: Real): Real {
  if (either(x, y, NAN)) return propagateNan(x, y);
  if (is(x, ZERO)) {
    if (is(y, ZERO)) return invalid();
    return is(y, INFINITE) ? negate(y) : dividedByZero(sign(y) ^ NEGATIVE);
  }
  if (sign(x)) return invalid();
  return timesLogarithm(y, x, is(x, INFINITE) ? x : log2OfFinite(real(0, exponent(x), significand(x))));
}

/** y * log2(x + 1). The architecture defines it for small x alone; at -1 and below, processors give x back. */
export function timesLog2OfSuccessor(y: Real, x: Real): Real {
  if (either(x, y, NAN)) return propagateNan(x, y);
  if (is(x, INFINITE) && sign(x)) return invalid();
  if (is(x, ZERO | INFINITE)) return timesLogarithm(y, x, x);
  const plain = real(sign(x), exponent(x), significand(x));
  if (exponent(x) < -2) return timesLogarithm(y, x, approximate(log2OfRatio(quotient(plain, add(plain, scaled(one(), 1))))));
  if (!sign(x) || exponent(x) < 0) return timesLogarithm(y, x, log2OfFinite(add(plain, one())));
  if (is(y, ZERO | INFINITE)) return negate(y);
  checkDenormal(y, y);
  signal(INEXACT);
  return x;
}

/** The arctangent of t, for t from 0 to 1. */
function arctangentOfFraction(t: Real): Real {
  if (exponent(t) < -4) return oddSeries(t, negate(product(t, t)));
  const eighths = <i32>((significand(t) >> (59 - exponent(t))) + 1) >> 1;
  const centre = scaled(fromInteger(eighths), -3);
  const rest = quotient(add(t, negate(centre)), add(one(), product(t, centre)));
  return add(arctangentOfEighths(eighths), oddSeries(rest, negate(product(rest, rest))));
}

/** The angle of the point (x, y). */
export function arctangent(y: Real, x: Real): Real {
  if (either(x, y, NAN)) return propagateNan(x, y);
  checkDenormal(x, y);
  let angle = zero(0);
  if (both(x, y, INFINITE)) angle = scaled(pi(), -2);
  else if (is(y, ZERO) || is(x, INFINITE)) angle = zero(0);
  else if (is(y, INFINITE) || is(x, ZERO)) angle = scaled(pi(), -1);
  else if (!hasSmallerMagnitude(x, y)) angle = arctangentOfFraction(withSign(quotient(y, x), 0));
  else angle = add(scaled(pi(), -1), negate(arctangentOfFraction(withSign(quotient(x, y), 0))));
  if (sign(x)) angle = add(pi(), negate(angle));
  return approximate(withSign(angle, sign(y)));
}

/** Whether the trigonometric instructions refuse to reduce `x`. */
@inline export function isAngleTooLarge(x: Real): bool {
  return !is(x, ZERO | INFINITE | NAN) && exponent(x) >= 63;
}

/** The nearest count of quarter turns in the magnitude of `x`. */
function quarterTurns(x: Real): u64 {
  if (exponent(x) < -1) return 0;
  const turns = quotient(x, real(0, 0, (HALF_PI_HIGH << 62) | (HALF_PI_LOW >> 2), <u32>(HALF_PI_LOW << 30)));
  if (exponent(turns) < -1) return 0;
  return ((significand(turns) >> (62 - exponent(turns))) >> 1) + ((significand(turns) >> (62 - exponent(turns))) & 1);
}

/** Subtracts some quarter turns from the magnitude of `x`, exactly. The difference is small, so it does no harm if 128 bits wrap. */
function reduced(x: Real, turns: u64): Real {
  if (turns == 0) return real(0, exponent(x), significand(x));
  const count = exponent(x) + 2;
  const xLow = count == 64 ? 0 : significand(x) << count;
  const turnsLow = turns * HALF_PI_LOW;
  const low = xLow - turnsLow;
  const high = (significand(x) >> (64 - count)) - productHigh(turns, HALF_PI_LOW) - turns * HALF_PI_HIGH - u64(xLow < turnsLow);
  return <i64>high < 0 ? normalized(NEGATIVE, 62, ~high + u64(low == 0), -low) : normalized(0, 62, high, low);
}

/** The sine of `angle` plus so many quarter turns. */
function sineInQuadrant(angle: Real, quadrant: u64): Real {
  const factor = negate(product(angle, angle));
  const value = quadrant & 1 ? factorialSeries(one(), factor, 0, 2) : factorialSeries(angle, factor, 1, 2);
  return quadrant & 2 ? negate(value) : value;
}

export const SINE: i32 = 0;
export const COSINE: i32 = 1;
export const TANGENT: i32 = 2;

/** The SINE, COSINE or TANGENT of an angle that is not too large. */
export function trigonometric(kind: i32, x: Real): Real {
  if (is(x, NAN)) return propagateNan(x, x);
  if (is(x, INFINITE)) return invalid();
  if (is(x, ZERO)) return kind == COSINE ? one() : x;
  checkDenormal(x, x);
  const turns = quarterTurns(x);
  const angle = reduced(x, turns);
  if (kind == COSINE) return approximate(sineInQuadrant(angle, turns + 1));
  let value = sineInQuadrant(angle, turns);
  if (kind == TANGENT) {
    // The tangent of a small angle is only slightly larger than the angle, and dividing sine by cosine would lose that difference.
    value = turns == 0 && exponent(angle) < -40 ? angle : quotient(value, sineInQuadrant(angle, turns + 1));
  }
  return approximate(sign(x) ? negate(value) : value);
}
