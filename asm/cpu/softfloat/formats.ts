// binary16, binary32, binary64 and the x87's 80-bit format. Unpacking is exact and silent; packing rounds and signals.
import { DENORMALS_ARE_ZERO, Environment } from "./environment";
import {
  exponent, INFINITE, infinity, is, NAN, normalized, Real, real, sign, significand, TOP_BIT, UNSUPPORTED, WAS_DENORMAL, ZERO, zero,
} from "./real";
import { round } from "./round";

/** An 80-bit number as it lies in memory: the significand, then 16 bits of sign and exponent, then zeros. */
export type Extended = v128;

export const EXTENDED_BIAS: i32 = 16383;

@inline export function extended(signAndExponent: u32, significand: u64): Extended {
  return i64x2(significand, <u64>signAndExponent);
}

/** `fraction` is aligned just below the top bit. */
@inline function unpackBinary(negative: i32, biased: i32, fraction: u64, bias: i32): Real {
  if (<u32>(biased - 1) < <u32>(2 * bias)) return real(negative, biased - bias, fraction | TOP_BIT);
  return unpackUnusual(negative, biased, fraction, bias);
}

function unpackUnusual(negative: i32, biased: i32, fraction: u64, bias: i32): Real {
  if (biased != 0) return fraction == 0 ? infinity(negative) : real(NAN | negative, 0, fraction | TOP_BIT);
  if (Environment.control & DENORMALS_ARE_ZERO) return zero(negative);
  return normalized(WAS_DENORMAL | negative, 1 - bias, fraction, 0);
}

export function fromBinary16(bits: u32): Real {
  return unpackBinary((bits >> 15) & 1, (bits >> 10) & 0x1f, (<u64>bits << 54) >> 1, 15);
}

export function fromBinary32(bits: u32): Real {
  return unpackBinary(bits >> 31, (bits >> 23) & 0xff, (<u64>bits << 41) >> 1, 127);
}

export function fromBinary64(bits: u64): Real {
  return unpackBinary(<i32>(bits >> 63), <i32>(bits >> 52) & 0x7ff, (bits << 12) >> 1, 1023);
}

@inline export function fromExtended(x: Extended): Real {
  const bits = significand(x);
  const top = <i32>i16x8.extract_lane_u(x, 4);
  const biased = top & 0x7fff;
  if (<i64>bits < 0 && <u32>(biased - 1) < 0x7ffe) return real(top >> 15, biased - EXTENDED_BIAS, bits);
  return fromUnusualExtended(top >> 15, biased, bits);
}

function fromUnusualExtended(negative: i32, biased: i32, bits: u64): Real {
  if (biased == 0) return unpackUnusual(negative, 0, bits, EXTENDED_BIAS);
  if (<i64>bits >= 0) return real(NAN | UNSUPPORTED | negative, 0, bits);
  return unpackUnusual(negative, biased, bits & ~TOP_BIT, EXTENDED_BIAS);
}

@inline function fit(x: Real, precision: i32, bias: i32): Real {
  return is(x, ZERO | INFINITE | NAN) ? x : round(x, precision, bias);
}

@inline function biasedExponent(x: Real, bias: i32): u32 {
  if (is(x, INFINITE | NAN)) return 2 * bias + 1;
  return <i64>significand(x) < 0 ? (exponent(x) + bias) & (2 * bias + 1) : 0;
}

export function toBinary16(x: Real): u32 {
  x = fit(x, 11, 15);
  return (sign(x) << 15) | (biasedExponent(x, 15) << 10) | <u32>((significand(x) << 1) >> 54);
}

export function toBinary32(x: Real): u32 {
  x = fit(x, 24, 127);
  return (sign(x) << 31) | (biasedExponent(x, 127) << 23) | <u32>((significand(x) << 1) >> 41);
}

export function toBinary64(x: Real): u64 {
  x = fit(x, 53, 1023);
  return (<u64>sign(x) << 63) | (<u64>biasedExponent(x, 1023) << 52) | ((significand(x) << 1) >> 12);
}

/** `precision` is 24, 53 or 64, as the x87's precision control says. The range of exponents stays the same. */
export function toExtended(x: Real, precision: i32 = 64): Extended {
  x = fit(x, precision, EXTENDED_BIAS);
  return extended((sign(x) << 15) | biasedExponent(x, EXTENDED_BIAS), significand(x));
}
