// The form in which numbers are computed. Every format unpacks to it, operations give their unrounded result in it,
// and packing rounds. It is a vector so that it travels in a register:
//
//   bits 0-63    the significand, with its top bit set unless the number is zero
//   bits 64-95   32 more bits of significand; the last is set if anything below it was
//   bits 96-103  attributes
//   bits 104-127 the exponent: the number is significand / 2^63 * 2^exponent

export type Real = v128;

export const NEGATIVE: i32 = 0x01;
/** It was denormal in the format that it came from. */
export const WAS_DENORMAL: i32 = 0x02;
export const ZERO: i32 = 0x04;
export const INFINITE: i32 = 0x08;
export const NAN: i32 = 0x10;
/** An 80-bit pattern that is no number: an unnormal, pseudo-infinity or pseudo-NaN. NAN is set too. */
export const UNSUPPORTED: i32 = 0x20;
export const SPECIAL: i32 = WAS_DENORMAL | ZERO | INFINITE | NAN;

export const TOP_BIT: u64 = 0x8000000000000000;
export const QUIET_BIT: u64 = 0x4000000000000000;

@inline export function real(attributes: i32, exponent: i32, high: u64, low: u32 = 0): Real {
  return i64x2(high, (<u64>((exponent << 8) | attributes) << 32) | low);
}

@inline export function significand(x: Real): u64 {
  return i64x2.extract_lane(x, 0);
}

@inline export function extraBits(x: Real): u32 {
  return i32x4.extract_lane(x, 2);
}

@inline export function exponent(x: Real): i32 {
  return i32x4.extract_lane(x, 3) >> 8;
}

@inline export function attributes(x: Real): i32 {
  return i32x4.extract_lane(x, 3) & 0xff;
}

@inline export function is(x: Real, attribute: i32): bool {
  return (i32x4.extract_lane(x, 3) & attribute) != 0;
}

/** NEGATIVE or 0. */
@inline export function sign(x: Real): i32 {
  return i32x4.extract_lane(x, 3) & NEGATIVE;
}

@inline export function negate(x: Real): Real {
  return v128.xor(x, i32x4(0, 0, 0, NEGATIVE));
}

@inline export function withSign(x: Real, negative: i32): Real {
  return i32x4.replace_lane(x, 3, (i32x4.extract_lane(x, 3) & ~NEGATIVE) | negative);
}

/** Multiplies by 2^power. */
@inline export function scaled(x: Real, power: i32): Real {
  return i32x4.replace_lane(x, 3, i32x4.extract_lane(x, 3) + (power << 8));
}

@inline export function zero(negative: i32): Real {
  return real(ZERO | negative, 0, 0);
}

@inline export function one(negative: i32 = 0): Real {
  return real(negative, 0, TOP_BIT);
}

@inline export function infinity(negative: i32): Real {
  return real(INFINITE | negative, 0, TOP_BIT);
}

/** The NaN that an invalid operation gives. */
@inline export function indefinite(): Real {
  return real(NAN | NEGATIVE, 0, TOP_BIT | QUIET_BIT);
}

@inline export function isSignalling(x: Real): bool {
  return is(x, NAN) && (significand(x) & QUIET_BIT) == 0;
}

/** The number whose 128-bit significand, not yet normalised, is high:low. */
export function normalized(attributes: i32, exponent: i32, high: u64, low: u64): Real {
  if (high == 0) {
    if (low == 0) return zero(attributes & NEGATIVE);
    high = low;
    low = 0;
    exponent -= 64;
  }
  const shift = clz(high);
  high = (high << shift) | ((low >> 1) >> (63 - shift));
  return real(attributes, exponent - <i32>shift, high, jam32(low << shift));
}

/** The upper half of `bits`, with its last bit set if any of the lower half is. */
@inline export function jam32(bits: u64): u32 {
  return <u32>(bits >> 32) | u32(<u32>bits != 0);
}

export function fromInteger(value: i64): Real {
  return normalized(i32(value < 0), 63, value < 0 ? -value : value, 0);
}
