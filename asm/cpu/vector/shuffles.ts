// Instructions that rearrange lanes.
import { XMM } from "../../../src/abi/vp";
import { packed, vector, wide } from "./forms";
import { joinLow, laneMask, low64, oddLanes, shiftBytes } from "./lanes";

function interleaveLow<T>(a: v128, b: v128): v128 {
  if (sizeof<T>() == 1) return i8x16.shuffle(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
  if (sizeof<T>() == 2) return i16x8.shuffle(a, b, 0, 8, 1, 9, 2, 10, 3, 11);
  return sizeof<T>() == 4 ? i32x4.shuffle(a, b, 0, 4, 1, 5) : joinLow(a, b);
}

@inline export function upperHalf(v: v128): v128 {
  return oddLanes<u64>(v, v);
}

function interleaveHigh<T>(a: v128, b: v128): v128 {
  return interleaveLow<T>(upperHalf(a), upperHalf(b));
}

/** Four lanes of 32 bits, each chosen by two bits of `control`. */
export function chooseDwords(v: v128, control: u32): v128 {
  const chosen = v128.and(i32x4(control, control >> 2, control >> 4, control >> 6), i32x4.splat(3));
  return v128.swizzle(v, i32x4.add(i32x4.mul(chosen, i32x4.splat(0x04040404)), i32x4.splat(0x03020100)));
}

/** Shuffles the four words of the low half in the same way. */
function chooseWords(v: v128, control: u32): v128 {
  const chosen = chooseDwords(v128.extend_low<u16>(v), control);
  return v128.narrow<u32>(chosen, chosen);
}

function alignBytes(high: v128, low: v128, count: u32): v128 {
  count = min<u32>(count, 32);
  return v128.or(shiftBytes(low, count), shiftBytes(high, count - 16));
}

function blendBySign<T>(a: v128, b: v128): v128 {
  return v128.bitselect(b, a, v128.shr<T>(v128.load(XMM), 8 * sizeof<T>() - 1));
}

@inline function byteCount(count: v128): i32 {
  return min<i32>(<i32>low64(count), 16);
}

function defineInterleaves(): void {
  vector("NP 0F 60", "punpcklbw", "Pq Qd", (a, b) => interleaveLow<u8>(a, b));
  vector("NP 0F 61", "punpcklwd", "Pq Qd", (a, b) => interleaveLow<u16>(a, b));
  vector("NP 0F 62", "punpckldq", "Pq Qd", (a, b) => interleaveLow<u32>(a, b));
  wide("0F 60", "punpcklbw", (a, b) => interleaveLow<u8>(a, b));
  wide("0F 61", "punpcklwd", (a, b) => interleaveLow<u16>(a, b));
  wide("0F 62", "punpckldq", (a, b) => interleaveLow<u32>(a, b));
  wide("0F 6C", "punpcklqdq", (a, b) => interleaveLow<u64>(a, b));
  packed("0F 68", "punpckhbw", (a, b) => interleaveHigh<u8>(a, b), (a, b) => upperHalf(interleaveLow<u8>(a, b)));
  packed("0F 69", "punpckhwd", (a, b) => interleaveHigh<u16>(a, b), (a, b) => upperHalf(interleaveLow<u16>(a, b)));
  packed("0F 6A", "punpckhdq", (a, b) => interleaveHigh<u32>(a, b), (a, b) => upperHalf(interleaveLow<u32>(a, b)));
  wide("0F 6D", "punpckhqdq", (a, b) => interleaveHigh<u64>(a, b));
  vector("NP 0F 14", "unpcklps", "Vx Wx", (a, b) => interleaveLow<u32>(a, b));
  vector("NP 0F 15", "unpckhps", "Vx Wx", (a, b) => interleaveHigh<u32>(a, b));
  wide("0F 14", "unpcklpd", (a, b) => interleaveLow<u64>(a, b));
  wide("0F 15", "unpckhpd", (a, b) => interleaveHigh<u64>(a, b));

  packed("0F 63", "packsswb", (a, b) => v128.narrow<i16>(a, b), (a, b) => v128.narrow<i16>(joinLow(a, b), b));
  packed("0F 67", "packuswb", (a, b) => v128.narrow<u16>(a, b), (a, b) => v128.narrow<u16>(joinLow(a, b), b));
  packed("0F 6B", "packssdw", (a, b) => v128.narrow<i32>(a, b), (a, b) => v128.narrow<i32>(joinLow(a, b), b));
  wide("0F 38 2B", "packusdw", (a, b) => v128.narrow<u32>(a, b));
}

function definePermutations(): void {
  vector("NP 0F 70", "pshufw", "Pq Qq Ib", (_, b, control) => chooseWords(b, control));
  vector("66 0F 70", "pshufd", "Vx Wx Ib", (_, b, control) => chooseDwords(b, control));
  vector("F2 0F 70", "pshuflw", "Vx Wx Ib", (_, b, control) => joinLow(chooseWords(b, control), upperHalf(b)));
  vector("F3 0F 70", "pshufhw", "Vx Wx Ib", (_, b, control) => joinLow(b, chooseWords(upperHalf(b), control)));
  vector("NP 0F C6", "shufps", "Vx Wx Ib", (a, b, control) => joinLow(chooseDwords(a, control), chooseDwords(b, control >> 4)));
  vector("66 0F C6", "shufpd", "Vx Wx Ib", (a, b, control) => joinLow(control & 1 ? upperHalf(a) : a, control & 2 ? upperHalf(b) : b));
  vector("NP 0F 38 00", "pshufb", "Pq Qq", (a, b) => v128.swizzle(a, v128.and(b, i8x16.splat(<i8>0x87))));
  wide("0F 38 00", "pshufb", (a, b) => v128.swizzle(a, v128.and(b, i8x16.splat(<i8>0x8f))));
  vector("NP 0F 3A 0F", "palignr", "Pq Qq Ib", (a, b, control) => shiftBytes(joinLow(b, a), min<u32>(control, 16)));
  vector("66 0F 3A 0F", "palignr", "Vx Wx Ib", alignBytes);
  vector("66 0F 73 /3", "psrldq", "Ux Ib", (a, b) => shiftBytes(a, byteCount(b)));
  vector("66 0F 73 /7", "pslldq", "Ux Ib", (a, b) => shiftBytes(a, -byteCount(b)));
}

function defineBlends(): void {
  vector("66 0F 3A 0C", "blendps", "Vx Wx Ib", (a, b, control) => v128.bitselect(b, a, laneMask(control, 4)));
  vector("66 0F 3A 0D", "blendpd", "Vx Wx Ib", (a, b, control) => v128.bitselect(b, a, laneMask(control, 8)));
  vector("66 0F 3A 0E", "pblendw", "Vx Wx Ib", (a, b, control) => v128.bitselect(b, a, laneMask(control, 2)));
  wide("0F 38 10", "pblendvb", (a, b) => blendBySign<i8>(a, b));
  wide("0F 38 14", "blendvps", (a, b) => blendBySign<i32>(a, b));
  wide("0F 38 15", "blendvpd", (a, b) => blendBySign<i64>(a, b));
}

export function defineShuffles(): void {
  defineInterleaves();
  definePermutations();
  defineBlends();
}
