// WebAssembly's vector and floating-point opcodes, and emitters that pick one by the size of a lane.

import { byte } from "../bytes";
import { constant, memoryArgument, op, simd } from "../code";
import * as w from "../wasm";

export const V128_CONST: u32 = 0x0c;
export const SHUFFLE: u32 = 0x0d;
export const SWIZZLE: u32 = 0x0e;
export const NOT: u32 = 0x4d;
export const AND: u32 = 0x4e;
export const AND_NOT: u32 = 0x4f;
export const OR: u32 = 0x50;
export const XOR: u32 = 0x51;
export const BIT_SELECT: u32 = 0x52;
export const ANY_TRUE: u32 = 0x53;
export const DEMOTE_F64X2: u32 = 0x5e;
export const PROMOTE_F32X4: u32 = 0x5f;
export const PAIR_SUMS_U8: u32 = 0x7d;
export const PAIR_SUMS_U16: u32 = 0x7f;
export const ROUNDED_MUL_I16X8: u32 = 0x82;
export const DOT_I16X8: u32 = 0xba;
export const I32X4_OF_F32X4: u32 = 0xf8;
export const F32X4_OF_I32X4: u32 = 0xfa;
export const I32X4_OF_F64X2: u32 = 0xfc;
export const F64X2_OF_I32X4: u32 = 0xfe;

// Integer operations, as they are or would be numbered for lanes of one byte. See `forLanes`.
export const ABS: u32 = 0x60;
export const BITMASK: u32 = 0x64;
export const NARROW_S: u32 = 0x65;
export const NARROW_U: u32 = 0x66;
export const EXTEND_LOW_S: u32 = 0x67;
export const EXTEND_LOW_U: u32 = 0x69;
export const SHL: u32 = 0x6b;
export const SHR_S: u32 = 0x6c;
export const SHR_U: u32 = 0x6d;
export const ADD: u32 = 0x6e;
export const ADD_SAT_S: u32 = 0x6f;
export const ADD_SAT_U: u32 = 0x70;
export const SUB: u32 = 0x71;
export const SUB_SAT_S: u32 = 0x72;
export const SUB_SAT_U: u32 = 0x73;
export const MUL: u32 = 0x75;
export const MIN_S: u32 = 0x76;
export const MIN_U: u32 = 0x77;
export const MAX_S: u32 = 0x78;
export const MAX_U: u32 = 0x79;
export const AVERAGE: u32 = 0x7b;
export const WIDE_MUL_LOW_S: u32 = 0x7c;
export const WIDE_MUL_LOW_U: u32 = 0x7e;

/** The opcode that loads the low bytes of a vector. Fewer than 4 are repeated, and more are zero-extended. */
export function loadOfSize(size: u32): u32 {
  return size == 16 ? w.V128_LOAD : size >= 4 ? 0x5c + (size >> 3) : 0x06 + size;
}

/** Relaxed SIMD's a * b + c, which an engine may round once or twice. */
export function relaxedMultiplyAdd(size: u32): void {
  simd(size == 4 ? 0x105 : 0x107);
}

/** The opcode for lanes of a size, which for an operation that changes the size is that of its result. */
@inline export function forLanes(opcode: u32, size: u32): u32 {
  return opcode + (ctz(size) << 5);
}

export function lanes(opcode: u32, size: u32): void {
  simd(forLanes(opcode, size));
}

@inline export function equalLanes(size: u32): u32 {
  return size == 8 ? 0xd6 : 0x23 + ctz(size) * 10;
}

@inline export function greaterLanes(size: u32): u32 {
  return size == 8 ? 0xd9 : 0x27 + ctz(size) * 10;
}

// Floating-point operations, as their opcodes for one f32.
export const FLOAT_EQ: u32 = 0x5b;
export const FLOAT_NE: u32 = 0x5c;
export const FLOAT_LT: u32 = 0x5d;
export const FLOAT_LE: u32 = 0x5f;
export const FLOAT_CEIL: u32 = 0x8d;
export const FLOAT_FLOOR: u32 = 0x8e;
export const FLOAT_TRUNC: u32 = 0x8f;
export const FLOAT_NEAREST: u32 = 0x90;
export const FLOAT_SQRT: u32 = 0x91;
export const FLOAT_ADD: u32 = 0x92;
export const FLOAT_SUB: u32 = 0x93;
export const FLOAT_MUL: u32 = 0x94;
export const FLOAT_DIV: u32 = 0x95;

export function scalarFloat(opcode: u32, size: u32): void {
  op(size == 4 ? opcode : opcode < FLOAT_CEIL ? opcode + 6 : opcode + 14);
}

const ROUND_F64X2 = memory.data<u8>([0x74, 0x75, 0x7a, 0x94]);

export function packedFloat(opcode: u32, size: u32): void {
  if (opcode < FLOAT_CEIL) simd(opcode - FLOAT_EQ + (size == 4 ? 0x41 : 0x47));
  else if (opcode >= FLOAT_SQRT) simd(opcode - FLOAT_SQRT + (size == 4 ? 0xe3 : 0xef));
  else simd(size == 4 ? opcode - FLOAT_CEIL + 0x67 : <u32>load<u8>(ROUND_F64X2 + opcode - FLOAT_CEIL));
}

/** The second operand if it is less, or for the `greater`, and otherwise the first. */
export function pickFloat(greater: bool, size: u32): void {
  simd((size == 4 ? 0xea : 0xf6) + u32(greater));
}

/** From a signed integer, rounding to the nearest. */
export function floatOfInteger(integerSize: u32, size: u32): void {
  op((size == 4 ? 0xb2 : 0xb7) + (integerSize == 8 ? 2 : 0));
}

/** Truncates. It traps out of range. */
export function integerOfFloat(size: u32, integerSize: u32): void {
  op((integerSize == 4 ? 0xa8 : 0xae) + (size == 8 ? 2 : 0));
}

/** Zero-extends. */
export function extractLane(size: u32, index: u32): void {
  simd(size == 8 ? 0x1d : size == 4 ? 0x1b : size == 2 ? 0x19 : 0x16);
  byte(index);
}

export function replaceLane(size: u32, index: u32): void {
  simd(size == 8 ? 0x1e : size == 4 ? 0x1c : size == 2 ? 0x1a : 0x17);
  byte(index);
}

export function extractFloat(size: u32): void {
  simd(size == 4 ? 0x1f : 0x21);
  byte(0);
}

export function replaceFloat(size: u32): void {
  simd(size == 4 ? 0x20 : 0x22);
  byte(0);
}

function withBytes(opcode: u32, bytes: v128): void {
  simd(opcode);
  for (let shift: u64 = 0; shift < 64; shift += 8) byte(<u32>(i64x2.extract_lane(bytes, 0) >> shift));
  for (let shift: u64 = 0; shift < 64; shift += 8) byte(<u32>(i64x2.extract_lane(bytes, 1) >> shift));
}

/** Pops two vectors. Bytes 0 to 15 are the lower one's. */
export function shuffle(sources: v128): void {
  withBytes(SHUFFLE, sources);
}

/** Pops two vectors, and pushes the lower one with the first lane of the upper. */
export function mergeLow(size: u32): void {
  shuffle(i32x4(0x13121110, size == 8 ? 0x17161514 : 0x07060504, 0x0b0a0908, 0x0f0e0d0c));
}

const MAX_CONSTANTS: u32 = 128;
const CONSTANTS = memory.data(MAX_CONSTANTS * 16, 16);
let constantCount: u32 = 0;

/** Engines build most literal vectors from two integers each time, so it is cheaper to load them from a pool. */
export function vectorConstant(value: v128): void {
  if (!v128.any_true(value) || !v128.any_true(v128.not(value))) return withBytes(V128_CONST, value);
  let index: u32 = 0;
  while (index < constantCount && v128.any_true(v128.xor(v128.load(CONSTANTS + (index << 4)), value))) index++;
  if (index == MAX_CONSTANTS) return withBytes(V128_CONST, value);
  if (index == constantCount) v128.store(CONSTANTS + (constantCount++ << 4), value);
  constant(0);
  simd(w.V128_LOAD);
  memoryArgument(CONSTANTS + (index << 4));
}

export function pushZeros(): void {
  vectorConstant(i32x4.splat(0));
}
