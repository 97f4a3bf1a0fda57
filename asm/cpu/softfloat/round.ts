// Rounding: to the precision and range of a format, to a whole number, and to an integer.
import {
  DOWN, Environment, FLUSH_TO_ZERO, INEXACT, INVALID, isMasked, NEAREST, OVERFLOW, ROUNDED_UP, roundingMode, signal, UNDERFLOW, UP,
} from "./environment";
import { exponent, extraBits, INFINITE, infinity, is, NAN, normalized, Real, real, sign, significand, TOP_BIT, ZERO, zero } from "./real";
import { shiftedHigh, shiftedLow } from "./wide-integer";

/** What the x87 adds to or takes from an exponent that is out of range, when the exception is unmasked. */
const WRAP: i32 = 24576;

/** Whether `kept` goes up by one, given the fraction `rest` / 2^64 that is cut from it. */
@inline function roundsUp(mode: u32, negative: i32, kept: u64, rest: u64): bool {
  if (mode == NEAREST) return (rest | (kept & 1)) > TOP_BIT;
  return rest != 0 && mode == (negative ? DOWN : UP);
}

/** The bits of high:low below the first `precision`, as a fraction of 2^64. */
@inline function cutBits(high: u64, low: u64, precision: i32): u64 {
  return precision == 64 ? low : (high << precision) | u64(low != 0);
}

@inline function roundingFlags(rest: u64, up: bool): u32 {
  return (rest != 0 ? INEXACT : 0) | (up ? ROUNDED_UP : 0);
}

/**
 * Rounds a finite number, not zero, to a format with `precision` bits and exponents from 1 - maxExponent to
 * maxExponent. A denormal result has the least exponent and no top bit.
 */
@inline export function round(x: Real, precision: i32, maxExponent: i32): Real {
  const kept = significand(x) >> (64 - precision);
  const rest = cutBits(significand(x), <u64>extraBits(x) << 32, precision);
  const up = roundsUp(roundingMode(), sign(x), kept, rest);
  const high = (kept + u64(up)) << (64 - precision);
  const power = exponent(x) + i32(high == 0);
  const rounded = real(sign(x), power, high | TOP_BIT);
  const flags = roundingFlags(rest, up);
  if (power > maxExponent) return overflow(rounded, flags, precision, maxExponent);
  if (power < 1 - maxExponent) return underflow(x, rounded, flags, precision, 1 - maxExponent);
  signal(flags);
  return rounded;
}

function overflow(rounded: Real, flags: u32, precision: i32, maxExponent: i32): Real {
  const negative = sign(rounded);
  if (!isMasked(OVERFLOW)) {
    signal(OVERFLOW | flags);
    const power = exponent(rounded) - WRAP;
    if (power <= maxExponent) return real(negative, power, significand(rounded));
  } else if (!roundsUp(roundingMode(), negative, 1, u64.MAX_VALUE)) {
    signal(OVERFLOW | INEXACT);
    return real(negative, maxExponent, u64.MAX_VALUE << (64 - precision));
  }
  signal(OVERFLOW | INEXACT | ROUNDED_UP);
  return infinity(negative);
}

/** The processor looks for a tiny result after rounding it as if exponents had no limit. */
function underflow(x: Real, rounded: Real, flags: u32, precision: i32, minExponent: i32): Real {
  const negative = sign(x);
  if (!isMasked(UNDERFLOW)) {
    const power = exponent(rounded) + WRAP;
    if (power >= minExponent) {
      signal(UNDERFLOW | flags);
      return real(negative, power, significand(rounded));
    }
  } else if (!(Environment.control & FLUSH_TO_ZERO)) {
    const count = minExponent - exponent(x);
    const high = shiftedHigh(significand(x), count);
    const rest = cutBits(high, shiftedLow(significand(x), <u64>extraBits(x) << 32, count), precision);
    const kept = high >> (64 - precision);
    const up = roundsUp(roundingMode(), negative, kept, rest);
    if (rest != 0) signal(UNDERFLOW | roundingFlags(rest, up));
    return real(negative, minExponent, (kept + u64(up)) << (64 - precision));
  }
  signal(UNDERFLOW | INEXACT);
  return zero(negative);
}

/** The magnitude of a finite number below 2^63, rounded to an integer. */
function roundMagnitude(x: Real, mode: u32): u64 {
  const count = 63 - exponent(x);
  const kept = shiftedHigh(significand(x), count);
  const rest = shiftedLow(significand(x), 0, count);
  const up = roundsUp(mode, sign(x), kept, rest);
  signal(roundingFlags(rest, up));
  return kept + u64(up);
}

/** Rounds to a whole number. A zero, an infinity or a NaN stays as it is. */
export function roundToWhole(x: Real, mode: u32): Real {
  if (is(x, ZERO | INFINITE | NAN) || exponent(x) >= 63) return x;
  return normalized(sign(x), 63, roundMagnitude(x, mode), 0);
}

/** Converts to an integer from -limit - 1 to limit. Anything else is invalid and gives -limit - 1. */
export function toInteger(x: Real, mode: u32, limit: i64): i64 {
  const before = Environment.flags;
  if (!is(x, INFINITE | NAN) && exponent(x) <= 63) {
    const magnitude = roundMagnitude(x, mode);
    if (magnitude <= <u64>limit + <u64>sign(x)) return sign(x) ? -magnitude : magnitude;
  }
  Environment.flags = before | INVALID;
  return ~limit;
}
