// Packed integer arithmetic, comparison and logic.
import { UPPER_HALF } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { CF, setArithmeticFlags, ZF } from "../state/flags";
import { Operation, packed, vector, wide } from "./forms";
import { evenLanes, from64, joinLow, lane, low64, oddLanes, shiftBytes, zeros } from "./lanes";
import { mayRun, sourceBytes } from "./operands";

/** Unlike WebAssembly's, these counts do not wrap. */
function shiftLeft<T>(a: v128, count: v128): v128 {
  return low64(count) < 8 * sizeof<T>() ? v128.shl<T>(a, <i32>low64(count)) : zeros();
}

function shiftRight<T>(a: v128, count: v128): v128 {
  const most = <u64>(8 * sizeof<T>() - 1);
  return isSigned<T>() || low64(count) <= most ? v128.shr<T>(a, <i32>min<u64>(low64(count), most)) : zeros();
}

function multiplyHigh<T>(a: v128, b: v128): v128 {
  return oddLanes<u16>(v128.extmul_low<T>(a, b), v128.extmul_high<T>(a, b));
}

function multiplyEven<T>(a: v128, b: v128): v128 {
  return v128.extmul_low<T>(evenLanes<u32>(a, a), evenLanes<u32>(b, b));
}

/** WebAssembly saturates the one product that overflows, and PMULHRSW does not. */
function multiplyRounded(a: v128, b: v128, _control: u32): v128 {
  const least = i16x8.splat(i16.MIN_VALUE);
  return v128.xor(i16x8.q15mulr_sat_s(a, b), v128.and(i16x8.eq(a, least), i16x8.eq(b, least)));
}

function multiplyAddBytes(a: v128, b: v128, _control: u32): v128 {
  const even = i16x8.mul(i16x8.shr_u(i16x8.shl(a, 8), 8), i16x8.shr_s(i16x8.shl(b, 8), 8));
  return i16x8.add_sat_s(even, i16x8.mul(i16x8.shr_u(a, 8), i16x8.shr_s(b, 8)));
}

@inline function byteDistances(a: v128, b: v128): v128 {
  return v128.or(i8x16.sub_sat_u(a, b), i8x16.sub_sat_u(b, a));
}

function sumDistances(a: v128, b: v128, _control: u32): v128 {
  const sums = v128.extadd_pairwise<u16>(v128.extadd_pairwise<u8>(byteDistances(a, b)));
  return i64x2.shr_u(i64x2.add(sums, i64x2.shl(sums, 32)), 32);
}

function sumSlidingDistances(a: v128, b: v128, control: u32): v128 {
  let sums = zeros();
  for (let at: u32 = 0; at < 4; at++) {
    const byte = i8x16.splat(<i8>lane(b, 1, (control & 3) * 4 + at));
    sums = i16x8.add(sums, v128.extend_low<u8>(byteDistances(shiftBytes(a, (control & 4) + at), byte)));
  }
  return sums;
}

function leastWord(_a: v128, b: v128, _control: u32): v128 {
  let least = u32.MAX_VALUE;
  for (let at: u32 = 0; at < 8; at++) least = min(least, (<u32>lane(b, 2, at) << 16) | at);
  return from64(rotl<u32>(least, 16));
}

function applySign<T>(a: v128, b: v128): v128 {
  return v128.andnot(v128.bitselect(v128.neg<T>(a), a, v128.lt<T>(b, zeros())), v128.eq<T>(b, zeros()));
}

const ADD = 0;
const SUBTRACT = 1;
const ADD_SATURATED = 2;
const SUBTRACT_SATURATED = 3;

function horizontal<T>(kind: i32, a: v128, b: v128): v128 {
  const even = evenLanes<T>(a, b);
  const odd = oddLanes<T>(a, b);
  if (kind == ADD) return v128.add<T>(even, odd);
  if (kind == SUBTRACT) return v128.sub<T>(even, odd);
  return kind == ADD_SATURATED ? i16x8.add_sat_s(even, odd) : i16x8.sub_sat_s(even, odd);
}

/** The sign bits for VTESTPS and VTESTPD, and all bits for PTEST. */
export function testedBits(i: Instruction): v128 {
  return i.opcode == 0x0e ? i32x4.splat(i32.MIN_VALUE) : i64x2.splat(i.opcode == 0x0f ? i64.MIN_VALUE : -1);
}

export function testBits(i: Instruction): void {
  if (!mayRun(i)) return;
  const second = sourceBytes(i, !i.isVex);
  if (faulted()) return;
  let flags = ZF | CF;
  for (let half: u32 = 0; half < i.size; half += UPPER_HALF) {
    const a = v128.load(i.first + half);
    const b = v128.and(v128.load(second + half), testedBits(i));
    if (v128.any_true(v128.and(a, b))) flags &= ~ZF;
    if (v128.any_true(v128.andnot(b, a))) flags &= ~CF;
  }
  setArithmeticFlags(flags);
}

function defineSums(): void {
  packed("0F FC", "paddb", (a, b) => i8x16.add(a, b));
  packed("0F FD", "paddw", (a, b) => i16x8.add(a, b));
  packed("0F FE", "paddd", (a, b) => i32x4.add(a, b));
  packed("0F D4", "paddq", (a, b) => i64x2.add(a, b));
  packed("0F F8", "psubb", (a, b) => i8x16.sub(a, b));
  packed("0F F9", "psubw", (a, b) => i16x8.sub(a, b));
  packed("0F FA", "psubd", (a, b) => i32x4.sub(a, b));
  packed("0F FB", "psubq", (a, b) => i64x2.sub(a, b));
  packed("0F EC", "paddsb", (a, b) => i8x16.add_sat_s(a, b));
  packed("0F ED", "paddsw", (a, b) => i16x8.add_sat_s(a, b));
  packed("0F DC", "paddusb", (a, b) => i8x16.add_sat_u(a, b));
  packed("0F DD", "paddusw", (a, b) => i16x8.add_sat_u(a, b));
  packed("0F E8", "psubsb", (a, b) => i8x16.sub_sat_s(a, b));
  packed("0F E9", "psubsw", (a, b) => i16x8.sub_sat_s(a, b));
  packed("0F D8", "psubusb", (a, b) => i8x16.sub_sat_u(a, b));
  packed("0F D9", "psubusw", (a, b) => i16x8.sub_sat_u(a, b));
  packed("0F E0", "pavgb", (a, b) => i8x16.avgr_u(a, b));
  packed("0F E3", "pavgw", (a, b) => i16x8.avgr_u(a, b));
  packed("0F F6", "psadbw", sumDistances);
  vector("66 0F 3A 42", "mpsadbw", "Vx Wx Ib", sumSlidingDistances);
  packed("0F 38 1C", "pabsb", (_, b) => i8x16.abs(b));
  packed("0F 38 1D", "pabsw", (_, b) => i16x8.abs(b));
  packed("0F 38 1E", "pabsd", (_, b) => i32x4.abs(b));
  packed("0F 38 08", "psignb", (a, b) => applySign<i8>(a, b));
  packed("0F 38 09", "psignw", (a, b) => applySign<i16>(a, b));
  packed("0F 38 0A", "psignd", (a, b) => applySign<i32>(a, b));
  packed("0F 38 01", "phaddw", (a, b) => horizontal<i16>(ADD, a, b), (a, b) => horizontal<i16>(ADD, joinLow(a, b), b));
  packed("0F 38 02", "phaddd", (a, b) => horizontal<i32>(ADD, a, b), (a, b) => horizontal<i32>(ADD, joinLow(a, b), b));
  packed("0F 38 03", "phaddsw", (a, b) => horizontal<i16>(ADD_SATURATED, a, b), (a, b) => horizontal<i16>(ADD_SATURATED, joinLow(a, b), b));
  packed("0F 38 05", "phsubw", (a, b) => horizontal<i16>(SUBTRACT, a, b), (a, b) => horizontal<i16>(SUBTRACT, joinLow(a, b), b));
  packed("0F 38 06", "phsubd", (a, b) => horizontal<i32>(SUBTRACT, a, b), (a, b) => horizontal<i32>(SUBTRACT, joinLow(a, b), b));
  packed("0F 38 07", "phsubsw", (a, b) => horizontal<i16>(SUBTRACT_SATURATED, a, b), (a, b) => horizontal<i16>(SUBTRACT_SATURATED, joinLow(a, b), b));
}

function defineProducts(): void {
  packed("0F D5", "pmullw", (a, b) => i16x8.mul(a, b));
  wide("0F 38 40", "pmulld", (a, b) => i32x4.mul(a, b));
  packed("0F E5", "pmulhw", (a, b) => multiplyHigh<i16>(a, b));
  packed("0F E4", "pmulhuw", (a, b) => multiplyHigh<u16>(a, b));
  packed("0F F4", "pmuludq", (a, b) => multiplyEven<u32>(a, b));
  wide("0F 38 28", "pmuldq", (a, b) => multiplyEven<i32>(a, b));
  packed("0F 38 0B", "pmulhrsw", multiplyRounded);
  packed("0F F5", "pmaddwd", (a, b) => i32x4.dot_i16x8_s(a, b));
  packed("0F 38 04", "pmaddubsw", multiplyAddBytes);
}

function defineComparisons(): void {
  packed("0F 74", "pcmpeqb", (a, b) => i8x16.eq(a, b));
  packed("0F 75", "pcmpeqw", (a, b) => i16x8.eq(a, b));
  packed("0F 76", "pcmpeqd", (a, b) => i32x4.eq(a, b));
  wide("0F 38 29", "pcmpeqq", (a, b) => i64x2.eq(a, b));
  packed("0F 64", "pcmpgtb", (a, b) => i8x16.gt_s(a, b));
  packed("0F 65", "pcmpgtw", (a, b) => i16x8.gt_s(a, b));
  packed("0F 66", "pcmpgtd", (a, b) => i32x4.gt_s(a, b));
  wide("0F 38 37", "pcmpgtq", (a, b) => i64x2.gt_s(a, b));
  packed("0F DA", "pminub", (a, b) => i8x16.min_u(a, b));
  packed("0F DE", "pmaxub", (a, b) => i8x16.max_u(a, b));
  packed("0F EA", "pminsw", (a, b) => i16x8.min_s(a, b));
  packed("0F EE", "pmaxsw", (a, b) => i16x8.max_s(a, b));
  wide("0F 38 38", "pminsb", (a, b) => i8x16.min_s(a, b));
  wide("0F 38 39", "pminsd", (a, b) => i32x4.min_s(a, b));
  wide("0F 38 3A", "pminuw", (a, b) => i16x8.min_u(a, b));
  wide("0F 38 3B", "pminud", (a, b) => i32x4.min_u(a, b));
  wide("0F 38 3C", "pmaxsb", (a, b) => i8x16.max_s(a, b));
  wide("0F 38 3D", "pmaxsd", (a, b) => i32x4.max_s(a, b));
  wide("0F 38 3E", "pmaxuw", (a, b) => i16x8.max_u(a, b));
  wide("0F 38 3F", "pmaxud", (a, b) => i32x4.max_u(a, b));
  wide("0F 38 41", "phminposuw", leastWord);
  form("66 0F 38 17", "ptest", "Vx Wx", testBits);
}

function logic(integerOpcode: string, floatOpcode: string, name: string, operation: Operation): void {
  packed(integerOpcode, "p" + name, operation);
  vector("NP " + floatOpcode, name + "ps", "Vx Wx", operation);
  wide(floatOpcode, name + "pd", operation);
}

function shift(opcode: string, immediateOpcode: string, mnemonic: string, operation: Operation): void {
  packed(opcode, mnemonic, operation);
  vector("NP " + immediateOpcode, mnemonic, "Nq Ib", operation);
  vector("66 " + immediateOpcode, mnemonic, "Ux Ib", operation);
}

function defineBitOperations(): void {
  logic("0F DB", "0F 54", "and", (a, b) => v128.and(a, b));
  logic("0F DF", "0F 55", "andn", (a, b) => v128.andnot(b, a));
  logic("0F EB", "0F 56", "or", (a, b) => v128.or(a, b));
  logic("0F EF", "0F 57", "xor", (a, b) => v128.xor(a, b));
  shift("0F D1", "0F 71 /2", "psrlw", (a, b) => shiftRight<u16>(a, b));
  shift("0F D2", "0F 72 /2", "psrld", (a, b) => shiftRight<u32>(a, b));
  shift("0F D3", "0F 73 /2", "psrlq", (a, b) => shiftRight<u64>(a, b));
  shift("0F E1", "0F 71 /4", "psraw", (a, b) => shiftRight<i16>(a, b));
  shift("0F E2", "0F 72 /4", "psrad", (a, b) => shiftRight<i32>(a, b));
  shift("0F F1", "0F 71 /6", "psllw", (a, b) => shiftLeft<u16>(a, b));
  shift("0F F2", "0F 72 /6", "pslld", (a, b) => shiftLeft<u32>(a, b));
  shift("0F F3", "0F 73 /6", "psllq", (a, b) => shiftLeft<u64>(a, b));
}

export function defineIntegers(): void {
  defineSums();
  defineProducts();
  defineComparisons();
  defineBitOperations();
}
