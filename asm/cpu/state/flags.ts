// The arithmetic flags are kept as the operation that last set them, and computed when they are read.
//
// FLAG_OPERATION has four bytes, each a layer over those before it. Operations that keep some flags
// write only their own layer, so they never have to compute what they keep.
//   0: a kind and a size, whose operands are FLAG_A and FLAG_B
//   1: zero, or FORCED with the value of CF
//   2: zero, or INC or DEC and a size, whose result is FLAG_C; it sets every flag but CF
//   3: zero, or FORCED with the value of OF
// Operands may hold anything above their size.

import { FLAG_A, FLAG_B, FLAG_C, FLAG_OPERATION, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { multiplyHighSigned, multiplyHighUnsigned } from "../interpret/wide";
import { signExtend, sizeMask, spareBits } from "./registers";

export const CF: u32 = 1;
export const PF: u32 = 4;
export const AF: u32 = 0x10;
export const ZF: u32 = 0x40;
export const SF: u32 = 0x80;
export const TF: u32 = 0x100;
export const IF: u32 = 0x200;
export const DF: u32 = 0x400;
export const OF: u32 = 0x800;
export const IOPL: u32 = 0x3000;
export const NT: u32 = 0x4000;
export const RF: u32 = 0x1_0000;
export const VM: u32 = 0x2_0000;
export const AC: u32 = 0x4_0000;
export const ARITHMETIC_FLAGS: u32 = CF | PF | AF | ZF | SF | OF;

// The kinds. The size goes in the low four bits.
/** A holds the flags. */
export const KIND_EXACT: u32 = 0x00;
/** A and B are the operands. */
export const KIND_SUB: u32 = 0x10;
export const KIND_ADD: u32 = 0x20;
export const KIND_MUL: u32 = 0x30;
export const KIND_IMUL: u32 = 0x40;
/** A is the result. */
export const KIND_LOGIC: u32 = 0x50;
/** A is the result, and B has the carry or borrow out of each bit. */
export const KIND_CARRIES: u32 = 0x60;
/** A is the result, and B is the value before its last step of one bit. */
export const KIND_LEFT: u32 = 0x70;
export const KIND_RIGHT: u32 = 0x80;
export const KIND_INC: u32 = 0x90;
export const KIND_DEC: u32 = 0xa0;
/** A is the result, and B what was added or subtracted. Translated code has those at hand. */
export const KIND_ADDED: u32 = 0xe0;
export const KIND_SUBTRACTED: u32 = 0xf0;
export const FORCED: u32 = 2;

export const CARRY_LAYER: u32 = 1;
export const STEP_LAYER: u32 = 2;
export const OVERFLOW_LAYER: u32 = 3;

@inline export function setFlagsFrom(kind: u32, size: u32, a: u64, b: u64): void {
  store<u32>(FLAG_OPERATION, kind | size);
  store<u64>(FLAG_A, a);
  store<u64>(FLAG_B, b);
}

@inline export function setLogicFlags(size: u32, result: u64): void {
  store<u32>(FLAG_OPERATION, KIND_LOGIC | size);
  store<u64>(FLAG_A, result);
}

/** For KIND_INC and KIND_DEC. */
@inline export function setStepFlags(kind: u32, size: u32, result: u64): void {
  store<u16>(FLAG_OPERATION + STEP_LAYER, kind | size);
  store<u64>(FLAG_C, result);
}

@inline export function setCarry(value: bool): void {
  store<u8>(FLAG_OPERATION + CARRY_LAYER, FORCED | <u32>value);
}

@inline export function setOverflow(value: bool): void {
  store<u8>(FLAG_OPERATION + OVERFLOW_LAYER, FORCED | <u32>value);
}

/** Sets all six. */
@inline export function setArithmeticFlags(flags: u32): void {
  store<u32>(FLAG_OPERATION, KIND_EXACT);
  store<u64>(FLAG_A, flags & ARITHMETIC_FLAGS);
}

/** SF, ZF and PF. */
@inline export function resultFlags(result: u64, size: u32): u32 {
  const top = result << spareBits(size);
  return (<u32>(top >> 56) & SF) | (top == 0 ? ZF : 0) | ((~popcnt<u32>(<u32>result & 0xff) & 1) << 2);
}

@inline function carryFlags(carries: u64, size: u32): u32 {
  const top = <u32>((carries << spareBits(size)) >> 62);
  return (top >> 1) | ((<u32>carries << 1) & AF) | (((top + 1) & 2) << 10);
}

@inline export function addCarries(a: u64, b: u64, sum: u64): u64 {
  return (a & b) | ((a | b) & ~sum);
}

@inline export function subtractBorrows(a: u64, b: u64, difference: u64): u64 {
  return (~a & b) | ((~a | b) & difference);
}

@inline function topBit(value: u64, size: u32): u32 {
  return <u32>((value << spareBits(size)) >> 63);
}

function productOverflows(kind: u32, size: u32, a: u64, b: u64): bool {
  if (kind == KIND_MUL) {
    if (size == 8) return multiplyHighUnsigned(a, b) != 0;
    return (a & sizeMask(size)) * (b & sizeMask(size)) > sizeMask(size);
  }
  if (size == 8) return multiplyHighSigned(a, b) != (<i64>(a * b)) >> 63;
  const product = signExtend(a, size) * signExtend(b, size);
  return product != signExtend(product, size);
}

@inline function baseFlags(kind: u32, size: u32, a: u64, b: u64): u32 {
  if (kind == KIND_LOGIC) return resultFlags(a, size);
  if (kind == KIND_SUB) return resultFlags(a - b, size) | carryFlags(subtractBorrows(a, b, a - b), size);
  if (kind == KIND_ADD) return resultFlags(a + b, size) | carryFlags(addCarries(a, b, a + b), size);
  if (kind == KIND_ADDED) return resultFlags(a, size) | carryFlags(addCarries(a - b, b, a), size);
  if (kind == KIND_SUBTRACTED) return resultFlags(a, size) | carryFlags(subtractBorrows(a + b, b, a), size);
  if (kind == KIND_EXACT) return <u32>a;
  if (kind == KIND_CARRIES) return resultFlags(a, size) | carryFlags(b, size);
  if (kind == KIND_LEFT) return resultFlags(a, size) | topBit(b, size) | (topBit(a ^ b, size) << 11);
  if (kind == KIND_RIGHT) return resultFlags(a, size) | (<u32>b & 1) | (topBit(a ^ b, size) << 11);
  return resultFlags(a * b, size) | (productOverflows(kind, size, a, b) ? CF | OF : 0);
}

export function arithmeticFlags(): u32 {
  const operation = load<u32>(FLAG_OPERATION);
  let flags = baseFlags(operation & 0xf0, operation & 0xf, load<u64>(FLAG_A), load<u64>(FLAG_B));
  if (operation < 0x100) return flags;
  if (operation & 0xff00) flags = (flags & ~CF) | ((operation >> 8) & 1);
  if (operation & 0xff_0000) {
    const size = (operation >> 16) & 0xf;
    const result = load<u64>(FLAG_C);
    const increment = ((operation >> 16) & 0xf0) == KIND_INC;
    const carries = increment ? addCarries(result - 1, 1, result) : subtractBorrows(result + 1, 1, result);
    flags = (flags & CF) | resultFlags(result, size) | (carryFlags(carries, size) & ~CF);
  }
  if (operation >> 24) flags = (flags & ~OF) | (((operation >> 24) & 1) << 11);
  return flags;
}

export function carry(): u32 {
  return arithmeticFlags() & CF;
}

// The conditions, as Jcc encodes them. Setting bit 0 negates one.
export const CONDITION_OVERFLOW: u32 = 0;
export const CONDITION_BELOW: u32 = 2;
export const CONDITION_EQUAL: u32 = 4;
export const CONDITION_BELOW_OR_EQUAL: u32 = 6;
export const CONDITION_SIGN: u32 = 8;
export const CONDITION_PARITY: u32 = 10;
export const CONDITION_LESS: u32 = 12;
export const CONDITION_LESS_OR_EQUAL: u32 = 14;

/** The flags of which any one makes a condition true. Bit 12 stands for SF != OF. */
const CONDITION_MASKS = memory.data<u16>([0x800, 1, 0x40, 0x41, 0x80, 4, 0x1000, 0x1040]);

/** A bit for each condition that needs neither OF alone nor PF. */
const COMPARISONS: u32 = 0xf3fc;

export function condition(code: u32): bool {
  return inlineCondition(code);
}

@inline export function inlineCondition(code: u32): bool {
  const operation = load<u32>(FLAG_OPERATION);
  const kind = operation & ~0xf;
  if ((kind != KIND_SUB && kind != KIND_LOGIC) || !((COMPARISONS >> code) & 1)) return anyCondition(code);
  // Logic sets the flags as a comparison with zero would. The code has no branches, which the host could not predict.
  const spare = spareBits(operation & 0xf);
  const a = load<u64>(FLAG_A) << spare;
  const b = select<u64>(load<u64>(FLAG_B), 0, kind == KIND_SUB) << spare;
  const flags = <u32>(a < b) | (<u32>(a == b) << 6) | (<u32>((a - b) >> 63) << 7) | (<u32>(<i64>a < <i64>b) << 12);
  return <u32>((flags & load<u16>(CONDITION_MASKS + (code & 14))) != 0) != (code & 1);
}

function anyCondition(code: u32): bool {
  const flags = arithmeticFlags();
  const less = ((flags << 5) ^ (flags << 1)) & 0x1000;
  return <u32>(((flags | less) & load<u16>(CONDITION_MASKS + (code & 14))) != 0) != (code & 1);
}

@inline export function systemFlags(): u32 {
  return load<u32>(SYSTEM_FLAGS);
}

export function readRflags(): u64 {
  return systemFlags() | arithmeticFlags() | 2;
}

/** Checks nothing. Call `updateMode` if TF, VM or AC may have changed. */
export function writeRflags(value: u64): void {
  store<u64>(SYSTEM_FLAGS, <u32>value & ~ARITHMETIC_FLAGS);
  setArithmeticFlags(<u32>value);
}
