// FPREM and FPREM1.
import { checkDenormal, either, invalid, propagateNan } from "./operands";
import { exponent, INFINITE, is, NAN, normalized, Real, sign, significand, ZERO } from "./real";
import { divideWide } from "./wide-integer";

/** What the last call of `partialRemainder` found, besides its result. */
export class Reduction {
  static quotient: u64 = 0;
  /** The exponents were too far apart for one step, and the result must be reduced again. */
  static incomplete: bool = false;
}

/** The quotient is truncated, or rounded to the `nearest` as IEEE 754 has it. The result is exact. */
export function partialRemainder(a: Real, b: Real, nearest: bool): Real {
  Reduction.quotient = 0;
  Reduction.incomplete = false;
  if (either(a, b, NAN)) return propagateNan(a, b);
  if (is(a, INFINITE) || is(b, ZERO)) return invalid();
  checkDenormal(a, b);
  if (is(a, ZERO) || is(b, INFINITE)) return a;

  const divisor = significand(b);
  let count = exponent(a) - exponent(b);
  if (count < 0) {
    if (!nearest || count < -1 || significand(a) <= divisor) return a;
    Reduction.quotient = 1;
    return normalized(sign(a) ^ 1, exponent(a), divisor - (significand(a) - divisor), 0);
  }
  if (count >= 64) {
    // The architecture allows any step from 32 to 63 bits. This is the one that processors take.
    count = 32 | (count & 31);
    Reduction.incomplete = true;
  }
  const low = significand(a) << count;
  let quotient = divideWide((significand(a) >> 1) >> (63 - count), low, divisor);
  let remainder = low - quotient * divisor;
  let negative = sign(a);
  if (!Reduction.incomplete) {
    const other = divisor - remainder;
    if (nearest && (other < remainder || (other == remainder && (quotient & 1) != 0))) {
      remainder = other;
      negative ^= 1;
      quotient++;
    }
    Reduction.quotient = quotient;
  }
  return normalized(negative, exponent(a) - count, remainder, 0);
}
