// a * b + c, with enough bits to be rounded correctly, once. The operands have at most 53 bits.
import { add, cancelled, multiply } from "./arithmetic";
import { checkDenormal, either, invalid, propagateNan } from "./operands";
import { exponent, INFINITE, is, NAN, normalized, Real, sign, significand, SPECIAL, ZERO } from "./real";
import { productHigh, shiftedHigh, shiftedLow } from "./wide-integer";

/** Adds two numbers of 128 bits whose top bits are clear, so that the sum has room for a carry. */
function addWide(aSign: i32, aHigh: u64, aLow: u64, bSign: i32, bHigh: u64, bLow: u64, power: i32): Real {
  if (aSign == bSign) return normalized(aSign, power, aHigh + bHigh + u64(aLow + bLow < aLow), aLow + bLow);
  if (aHigh == bHigh && aLow == bLow) return cancelled();
  if (aHigh < bHigh || (aHigh == bHigh && aLow < bLow)) return addWide(bSign, bHigh, bLow, aSign, aHigh, aLow, power);
  return normalized(aSign, power, aHigh - bHigh - u64(aLow < bLow), aLow - bLow);
}

/** Of several NaNs, the first counts. A NaN in `c` also hides an invalid product. */
export function multiplyAdd(a: Real, b: Real, c: Real): Real {
  const negative = sign(a) ^ sign(b);
  if (either(a, b, SPECIAL) || is(c, SPECIAL)) {
    if (either(a, b, NAN)) return propagateNan(propagateNan(a, b), c);
    if (is(c, NAN)) return propagateNan(c, c);
    if (either(a, b, INFINITE) && (either(a, b, ZERO) || (is(c, INFINITE) && sign(c) != negative))) return invalid();
    checkDenormal(c, c);
    if (either(a, b, INFINITE | ZERO) || is(c, INFINITE | ZERO)) return add(multiply(a, b), c);
    checkDenormal(a, b);
  }
  const high = productHigh(significand(a), significand(b));
  const low = significand(a) * significand(b);
  const productPower = exponent(a) + exponent(b) + 1;
  const power = max(productPower, exponent(c)) + 1;
  const productShift = power - productPower;
  const addendShift = power - exponent(c);
  const productLow = shiftedLow(high, low, productShift);
  const addendLow = shiftedLow(significand(c), 0, addendShift);
  return addWide(negative, shiftedHigh(high, productShift), productLow, sign(c), shiftedHigh(significand(c), addendShift), addendLow, power);
}
