// The checks that come before any computing. Their order is the processor's: a NaN operand, then an invalid
// operation or a division by zero, then a denormal operand. The first that applies hides the others.
import { DENORMAL, DIVIDE_BY_ZERO, Environment, INVALID, LARGER_NAN, signal } from "./environment";
import {
  attributes, indefinite, infinity, is, isSignalling, NAN, QUIET_BIT, Real, real, sign, significand, UNSUPPORTED, WAS_DENORMAL,
} from "./real";

@inline export function either(a: Real, b: Real, attribute: i32): bool {
  return is(v128.or(a, b), attribute);
}

@inline export function both(a: Real, b: Real, attribute: i32): bool {
  return is(v128.and(a, b), attribute);
}

export function invalid(): Real {
  signal(INVALID);
  return indefinite();
}

export function dividedByZero(negative: i32): Real {
  signal(DIVIDE_BY_ZERO);
  return infinity(negative);
}

@inline export function checkDenormal(a: Real, b: Real): void {
  if (either(a, b, WAS_DENORMAL)) signal(DENORMAL);
}

/** The result of an operation that has a NaN among its operands. */
export function propagateNan(a: Real, b: Real): Real {
  if (either(a, b, UNSUPPORTED)) return invalid();
  if (isSignalling(a) || isSignalling(b)) signal(INVALID);
  let takeFirst = is(a, NAN);
  if (Environment.control & LARGER_NAN && both(a, b, NAN)) {
    takeFirst = significand(a) == significand(b) ? !sign(a) : significand(a) > significand(b);
  }
  const chosen = takeFirst ? a : b;
  return real(attributes(chosen), 0, significand(chosen) | QUIET_BIT);
}

/** Makes a signalling NaN quiet. */
@inline export function quieted(x: Real): Real {
  return is(x, NAN) ? propagateNan(x, x) : x;
}

/** The operand of a conversion that reports denormals. */
@inline export function checked(x: Real): Real {
  checkDenormal(x, x);
  return quieted(x);
}
