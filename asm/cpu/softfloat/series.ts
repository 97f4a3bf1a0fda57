// Arithmetic on all 96 bits of finite numbers, and power series that are good to about 80 bits. Nothing here
// signals. The last bit of a sum records which way its smallest term went, so directed rounding comes out right.
import { add, divide } from "./arithmetic";
import { either } from "./operands";
import { exponent, extraBits, is, negate, normalized, Real, real, sign, significand, ZERO, zero } from "./real";
import { productHigh } from "./wide-integer";

/** A series stops at a term that is this many bits below its sum. */
const DEPTH: i32 = 76;

export function product(a: Real, b: Real): Real {
  if (either(a, b, ZERO)) return zero(sign(a) ^ sign(b));
  const cross = (significand(a) >> 32) * extraBits(b);
  const partial = significand(a) * significand(b) + cross;
  const other = (significand(b) >> 32) * extraBits(a);
  const low = partial + other;
  const high = productHigh(significand(a), significand(b)) + u64(partial < cross) + u64(low < other);
  return normalized(sign(a) ^ sign(b), exponent(a) + exponent(b) + 1, high, low);
}

/** `b` is not zero. */
export function quotient(a: Real, b: Real): Real {
  const estimate = divide(a, b);
  if ((extraBits(a) | extraBits(b)) == 0) return estimate;
  return add(estimate, divide(add(a, negate(product(estimate, b))), b));
}

function dividedBy(x: Real, divisor: u32): Real {
  const high = significand(x) / divisor;
  const upper = ((significand(x) - high * divisor) << 32) | extraBits(x);
  const digit = upper / divisor;
  return normalized(sign(x), exponent(x), high, (digit << 32) | (((upper - digit * divisor) << 32) / divisor));
}

/** Marks an approximation, so that rounding it is inexact. */
@inline export function approximate(x: Real): Real {
  return is(x, ZERO) ? x : real(sign(x), exponent(x), significand(x), extraBits(x) | 1);
}

/** The sum of first * factor^k * n! / (n + step * k)!, for a step of 1 or 2: the exponential, sine and cosine. */
export function factorialSeries(first: Real, factor: Real, n: u32, step: u32): Real {
  if (either(first, factor, ZERO)) return first;
  let term = first;
  let tail = zero(0);
  do {
    n += step;
    term = dividedBy(product(term, factor), step == 1 ? n : n * (n - 1));
    tail = add(tail, term);
  } while (exponent(first) - exponent(term) < DEPTH);
  return add(first, tail);
}

/** The sum of first * factor^k / (2k + 1): the arctangent and the inverse hyperbolic tangent. */
export function oddSeries(first: Real, factor: Real): Real {
  if (is(first, ZERO)) return first;
  let power = first;
  let tail = zero(0);
  let n: u32 = 1;
  do {
    n += 2;
    power = product(power, factor);
    tail = add(tail, dividedBy(power, n));
  } while (exponent(first) - exponent(power) < DEPTH);
  return add(first, tail);
}
