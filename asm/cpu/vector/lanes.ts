// Lanes whose size, in bytes, and position are known only at run time.
import { sizeMask } from "../state/registers";

@inline export function zeros(): v128 {
  return i32x4.splat(0);
}

@inline export function byteNumbers(): v128 {
  return i8x16(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
}

/** Moves bytes towards the low end, or for a negative count the high end. The count is from -128 to 127. */
@inline export function shiftBytes(v: v128, count: i32): v128 {
  return v128.swizzle(v, i8x16.add(byteNumbers(), i8x16.splat(<i8>count)));
}

@inline export function low64(v: v128): u64 {
  return i64x2.extract_lane(v, 0);
}

@inline export function from64(value: u64): v128 {
  return i64x2.replace_lane(zeros(), 0, value);
}

export function lane(v: v128, size: u32, index: u32): u64 {
  return low64(shiftBytes(v, size * index)) & sizeMask(size);
}

export function withLane(v: v128, size: u32, index: u32, value: u64): v128 {
  const count = -(<i32>(size * index));
  return v128.bitselect(shiftBytes(from64(value), count), v, shiftBytes(from64(sizeMask(size)), count));
}

/** All ones in each lane whose bit is set. */
export function laneMask(bits: u32, size: u32): v128 {
  const weights = size == 2 ? i16x8(1, 2, 4, 8, 16, 32, 64, 128) : size == 4 ? i16x8(1, 1, 2, 2, 4, 4, 8, 8) : i16x8(1, 1, 1, 1, 2, 2, 2, 2);
  return i16x8.eq(v128.and(i16x8.splat(<i16>bits), weights), weights);
}

/** Joins the low halves of two vectors. */
@inline export function joinLow(a: v128, b: v128): v128 {
  return i64x2.shuffle(a, b, 0, 2);
}

@inline export function evenLanes<T>(a: v128, b: v128): v128 {
  if (sizeof<T>() == 2) return i16x8.shuffle(a, b, 0, 2, 4, 6, 8, 10, 12, 14);
  return sizeof<T>() == 4 ? i32x4.shuffle(a, b, 0, 2, 4, 6) : joinLow(a, b);
}

@inline export function oddLanes<T>(a: v128, b: v128): v128 {
  if (sizeof<T>() == 2) return i16x8.shuffle(a, b, 1, 3, 5, 7, 9, 11, 13, 15);
  return sizeof<T>() == 4 ? i32x4.shuffle(a, b, 1, 3, 5, 7) : i64x2.shuffle(a, b, 1, 3);
}
