// 128-bit pieces that WebAssembly lacks.

const LOW: u64 = 0xffffffff;

/** The upper 64 bits of a product. */
@inline export function productHigh(a: u64, b: u64): u64 {
  const middle = (a >> 32) * (b & LOW) + (((a & LOW) * (b & LOW)) >> 32);
  const other = (a & LOW) * (b >> 32) + (middle & LOW);
  return (a >> 32) * (b >> 32) + (middle >> 32) + (other >> 32);
}

/** One 32-bit digit of long division: (remainder:digit) / divisor, for remainder < divisor and divisor >= 2^63. */
@inline export function quotientDigit(remainder: u64, digit: u64, divisor: u64): u64 {
  const top = divisor >> 32;
  let quotient = remainder / top;
  let rest = remainder - quotient * top;
  // The estimate is at most 2 too large.
  while (rest <= LOW && (quotient > LOW || quotient * (divisor & LOW) > ((rest << 32) | digit))) {
    quotient--;
    rest += top;
  }
  return quotient;
}

/** (high:low) / divisor, for high < divisor and divisor >= 2^63. The remainder is low - quotient * divisor. */
export function divideWide(high: u64, low: u64, divisor: u64): u64 {
  const upper = quotientDigit(high, low >> 32, divisor);
  const remainder = ((high << 32) | (low >> 32)) - upper * divisor;
  return (upper << 32) | quotientDigit(remainder, low & LOW, divisor);
}

/** The upper half of (high:low) >> count. */
@inline export function shiftedHigh(high: u64, count: i32): u64 {
  return count < 64 ? high >> count : 0;
}

/** The lower half of (high:low) >> count, with its last bit set if a set bit fell off. */
@inline export function shiftedLow(high: u64, low: u64, count: i32): u64 {
  if (count == 0) return low;
  if (count < 64) return (high << (64 - count)) | (low >> count) | u64(low << (64 - count) != 0);
  if (count == 64) return high | u64(low != 0);
  if (count < 128) return (high >> (count - 64)) | u64(((high << (128 - count)) | low) != 0);
  return u64((high | low) != 0);
}
