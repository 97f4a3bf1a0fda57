// PCLMULQDQ, with ordinary multiplications.
import { extension } from "../vector/forms";
import { low64 } from "../vector/lanes";

const FOURTH_BITS: u64 = 0x1111_1111_1111_1111;

/** The low 64 bits of a product without carries. Each factor is cut into every fourth bit, so that carries fall into the gaps. */
@inline function lowProduct(a: u64, b: u64): u64 {
  const a0 = a & FOURTH_BITS;
  const a1 = a & (FOURTH_BITS << 1);
  const a2 = a & (FOURTH_BITS << 2);
  const a3 = a & (FOURTH_BITS << 3);
  const b0 = b & FOURTH_BITS;
  const b1 = b & (FOURTH_BITS << 1);
  const b2 = b & (FOURTH_BITS << 2);
  const b3 = b & (FOURTH_BITS << 3);
  return (
    (((a0 * b0) ^ (a1 * b3) ^ (a2 * b2) ^ (a3 * b1)) & FOURTH_BITS) |
    (((a0 * b1) ^ (a1 * b0) ^ (a2 * b3) ^ (a3 * b2)) & (FOURTH_BITS << 1)) |
    (((a0 * b2) ^ (a1 * b1) ^ (a2 * b0) ^ (a3 * b3)) & (FOURTH_BITS << 2)) |
    (((a0 * b3) ^ (a1 * b2) ^ (a2 * b1) ^ (a3 * b0)) & (FOURTH_BITS << 3))
  );
}

/** Reverses the bits of each lane of 8 bytes. */
@inline function reversed(v: v128): v128 {
  const digits = i8x16(0, 8, 4, 12, 2, 10, 6, 14, 1, 9, 5, 13, 3, 11, 7, 15);
  const bytes = i8x16.shuffle(v, v, 7, 6, 5, 4, 3, 2, 1, 0, 15, 14, 13, 12, 11, 10, 9, 8);
  return v128.or(i16x8.shl(v128.swizzle(digits, v128.and(bytes, i8x16.splat(15))), 4), v128.swizzle(digits, i8x16.shr_u(bytes, 4)));
}

/** The upper half of the product is the lower half of that of the reversed factors, reversed. */
function multiplyWithoutCarries(a: v128, b: v128, control: u32): v128 {
  const x = control & 1 ? i64x2.extract_lane(a, 1) : i64x2.extract_lane(a, 0);
  const y = control & 0x10 ? i64x2.extract_lane(b, 1) : i64x2.extract_lane(b, 0);
  const mirrored = reversed(i64x2(x, y));
  const high = reversed(i64x2.splat(lowProduct(low64(mirrored), i64x2.extract_lane(mirrored, 1)) << 1));
  return i64x2.replace_lane(high, 0, lowProduct(x, y));
}

export function defineCarrylessProduct(): void {
  extension("PCLMULQDQ", "66 0F 3A 44", "pclmulqdq", "Vx Wx Ib", multiplyWithoutCarries);
}
