// The 128-bit arithmetic that WebAssembly lacks.

export function multiplyHighUnsigned(a: u64, b: u64): u64 {
  const aLow = <u64>(<u32>a);
  const bLow = <u64>(<u32>b);
  const middle = (a >> 32) * bLow + ((aLow * bLow) >> 32);
  return (a >> 32) * (b >> 32) + (middle >> 32) + ((aLow * (b >> 32) + <u64>(<u32>middle)) >> 32);
}

export function multiplyHighSigned(a: u64, b: u64): i64 {
  return multiplyHighUnsigned(a, b) - ((<i64>a >> 63) & b) - ((<i64>b >> 63) & a);
}

/** One 32-bit digit of a long division by a divisor whose top bit is set. */
function quotientDigit(high: u64, next: u64, divisor: u64): u64 {
  const top = divisor >> 32;
  let digit = high / top;
  let rest = high - digit * top;
  while (rest >> 32 == 0 && (digit >> 32 != 0 || digit * <u64>(<u32>divisor) > ((rest << 32) | next))) {
    digit--;
    rest += top;
  }
  return digit;
}

/** The quotient of high:low, which fits because `high < divisor`. The remainder is `low - quotient * divisor`. */
export function divideWide(high: u64, low: u64, divisor: u64): u64 {
  if (high == 0) return low / divisor;
  const shift = clz(divisor);
  if (shift) high = (high << shift) | (low >> (64 - shift));
  low <<= shift;
  divisor <<= shift;
  const upper = quotientDigit(high, low >> 32, divisor);
  const rest = ((high << 32) | (low >> 32)) - upper * divisor;
  return (upper << 32) | quotientDigit(rest, <u64>(<u32>low), divisor);
}
