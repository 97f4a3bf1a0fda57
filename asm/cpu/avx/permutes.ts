// The broadcasts, permutations, blends and shifts that SSE has no form of.
import { UPPER_HALF, VECTOR_SHIFT, XMM } from "../../../src/abi/vp";
import { Handler, Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { codeSize } from "../state/mode";
import { Operation } from "../vector/forms";
import { joinLow, lane, laneMask, withLane, zeros } from "../vector/lanes";
import { copy } from "../vector/moves";
import { avxAvailable, sourceBytes, writeHalves, writeLowerHalf } from "../vector/operands";
import { chooseDwords, upperHalf } from "../vector/shuffles";
import { CROSSING, SHARED, SINGLE, STEP, vexRow, vexRows, widened } from "./halves";

/** The bytes to swizzle with, for lanes of 4 bytes whose numbers are under `mask`. */
@inline function dwordBytes(numbers: v128, mask: i32): v128 {
  return i32x4.add(i32x4.mul(v128.and(numbers, i32x4.splat(mask)), i32x4.splat(0x04040404)), i32x4.splat(0x03020100));
}

/** Bit 1 of each lane of `b` chooses. */
function permuteDoubles(a: v128, b: v128, _control: u32): v128 {
  return v128.bitselect(upperHalf(a), joinLow(a, a), i64x2.shr_s(i64x2.shl(b, 62), 63));
}

function chooseQuadword(low: v128, high: v128, number: u32): v128 {
  const half = number & 2 ? high : low;
  return number & 1 ? upperHalf(half) : half;
}

/** One half of VPERMD: `numbers` choose among the eight lanes of `low` and `high`. */
function chooseAmongEight(numbers: v128, low: v128, high: v128): v128 {
  const bytes = dwordBytes(numbers, 7);
  return v128.or(v128.swizzle(low, bytes), v128.swizzle(high, i8x16.sub(bytes, i8x16.splat(16))));
}

function permuteDwords(i: Instruction): void {
  if (!avxAvailable()) return;
  const source = sourceBytes(i);
  const low = v128.load(source);
  const high = v128.load(source, UPPER_HALF);
  writeHalves(i, chooseAmongEight(v128.load(i.third), low, high), chooseAmongEight(v128.load(i.third, UPPER_HALF), low, high));
}

// The bits of a digit that chooses a half.
export const TAKES_UPPER: u32 = 1;
export const TAKES_SECOND: u32 = 2;
export const TAKES_ZEROS: u32 = 8;

/** A digit for each half of the result, as VPERM2F128 has them. VINSERTF128, whose second operand is one half, is a case of that. */
export function halfChoices(i: Instruction): u32 {
  return i.secondSize == 32 ? <u32>i.immediate : i.immediate & 1 ? 0x20 : 0x12;
}

function chooseHalf(i: Instruction, source: usize, choice: u32): v128 {
  return choice & TAKES_ZEROS ? zeros() : v128.load((choice & TAKES_SECOND ? source : <usize>i.third) + (choice & TAKES_UPPER) * UPPER_HALF);
}

function chooseHalves(i: Instruction): void {
  if (!avxAvailable()) return;
  const source = sourceBytes(i);
  writeHalves(i, chooseHalf(i, source, halfChoices(i)), chooseHalf(i, source, halfChoices(i) >> 4));
}

function extractHalf(i: Instruction): void {
  if (avxAvailable()) writeLowerHalf(i, v128.load(i.second + (<u32>i.immediate & 1) * UPPER_HALF));
}

/** The register whose signs choose in a variable blend. */
export function blendMask(i: Instruction, is64: bool): usize {
  return XMM + ((<u32>i.immediate & (is64 ? 15 : 7)) << VECTOR_SHIFT);
}

function blendHalf<T>(i: Instruction, source: usize, half: u32): v128 {
  const mask = v128.shr<T>(v128.load(blendMask(i, codeSize == 8) + half), 8 * sizeof<T>() - 1);
  return v128.bitselect(v128.load(source + half), v128.load(i.third + half), mask);
}

function blendBySign<T>(i: Instruction): void {
  if (!avxAvailable()) return;
  const source = sourceBytes(i);
  writeHalves(i, blendHalf<T>(i, source, 0), i.size == 32 ? blendHalf<T>(i, source, UPPER_HALF) : zeros());
}

/** VZEROUPPER and VZEROALL leave alone the registers that only 64-bit code can name. */
function clearRegisters(wholly: bool): void {
  avxAvailable();
  for (let index: u32 = 0; index < <u32>(codeSize == 8 ? 16 : 8) && !faulted(); index++) {
    v128.store(index << VECTOR_SHIFT, zeros(), XMM + UPPER_HALF);
    if (wholly) v128.store(index << VECTOR_SHIFT, zeros(), XMM);
  }
}

/** Shifts each lane by its own count. A count that is too large shifts all of its bits out. */
function shiftLanes<T>(a: v128, counts: v128, left: bool): v128 {
  const size = <u32>sizeof<T>();
  let result = zeros();
  for (let at: u32 = 0; at < 16 / size; at++) {
    const value = <T>lane(a, size, at);
    const count = lane(counts, size, at);
    const bits = <T>min<u64>(count, 8 * size - 1);
    if (isSigned<T>() || count < 8 * size) result = withLane(result, size, at, <u64>(left ? value << bits : value >> bits));
  }
  return result;
}

function broadcast(feature: string, opcode: string, mnemonic: string, source: string, operation: Operation, hasShort: bool = true): void {
  const encoding = "66 0F 38 " + opcode + " W0";
  if (hasShort) vexRow(feature, "VEX.128 " + encoding, mnemonic, "Vx " + source, operation.index, SINGLE);
  vexRow(feature, "VEX.256 " + encoding, mnemonic, "Vu " + source, operation.index, SHARED);
}

function firstDword(_a: v128, b: v128, _control: u32): v128 {
  return i32x4.shuffle(b, b, 0, 0, 0, 0);
}

function firstQuadword(_a: v128, b: v128, _control: u32): v128 {
  return joinLow(b, b);
}

function defineBroadcasts(): void {
  broadcast("AVX", "18", "vbroadcastss", "Md", firstDword);
  broadcast("AVX2", "18", "vbroadcastss", "Ux", firstDword);
  broadcast("AVX", "19", "vbroadcastsd", "Mq", firstQuadword, false);
  broadcast("AVX2", "19", "vbroadcastsd", "Ux", firstQuadword, false);
  broadcast("AVX", "1A", "vbroadcastf128", "Mx", copy, false);
  broadcast("AVX2", "5A", "vbroadcasti128", "Mx", copy, false);
  broadcast("AVX2", "78", "vpbroadcastb", "Wb", (_, b) => v128.swizzle(b, zeros()));
  broadcast("AVX2", "79", "vpbroadcastw", "Ww", (_, b) => v128.swizzle(b, i16x8.splat(0x100)));
  broadcast("AVX2", "58", "vpbroadcastd", "Wd", firstDword);
  broadcast("AVX2", "59", "vpbroadcastq", "Wq", firstQuadword);
}

function parallel(feature: string, encoding: string, mnemonic: string, operands: string, operation: Operation, step: u32 = 0): void {
  vexRows(feature, "66 0F " + encoding, mnemonic, operands, operation.index, step);
}

function defineWithinHalves(): void {
  parallel("AVX", "3A 04 W0", "vpermilps", "Vx Wx Ib", (_, b, control) => chooseDwords(b, control));
  parallel("AVX", "3A 05 W0", "vpermilpd", "Vx Wx Ib", (_, b, to) => joinLow(chooseQuadword(b, b, to), chooseQuadword(b, b, to >> 1)), 2);
  parallel("AVX", "38 0C W0", "vpermilps", "Vx Hx Wx", (a, b) => v128.swizzle(a, dwordBytes(b, 3)));
  parallel("AVX", "38 0D W0", "vpermilpd", "Vx Hx Wx", permuteDoubles);
  parallel("AVX2", "3A 02 W0", "vpblendd", "Vx Hx Wx Ib", (a, b, control) => v128.bitselect(b, a, laneMask(control, 4)), 4);
  parallel("AVX2", "38 45 W0", "vpsrlvd", "Vx Hx Wx", (a, b) => shiftLanes<u32>(a, b, false));
  parallel("AVX2", "38 45 W1", "vpsrlvq", "Vx Hx Wx", (a, b) => shiftLanes<u64>(a, b, false));
  parallel("AVX2", "38 46 W0", "vpsravd", "Vx Hx Wx", (a, b) => shiftLanes<i32>(a, b, false));
  parallel("AVX2", "38 47 W0", "vpsllvd", "Vx Hx Wx", (a, b) => shiftLanes<u32>(a, b, true));
  parallel("AVX2", "38 47 W1", "vpsllvq", "Vx Hx Wx", (a, b) => shiftLanes<u64>(a, b, true));
}

function chooseQuadwords(low: v128, high: v128, control: u32): v128 {
  return joinLow(chooseQuadword(low, high, control), chooseQuadword(low, high, control >> 2));
}

function long(feature: string, encoding: string, mnemonic: string, operands: string, handler: Handler): void {
  form("VEX.256 66 0F " + encoding + " W0", mnemonic, operands, handler, "cpuid=" + feature);
}

function defineAcrossHalves(): void {
  vexRow("AVX2", "VEX.256 66 0F 3A 00 W1", "vpermq", "Vu Wu Ib", chooseQuadwords.index, CROSSING + 4 * STEP);
  vexRow("AVX2", "VEX.256 66 0F 3A 01 W1", "vpermpd", "Vu Wu Ib", chooseQuadwords.index, CROSSING + 4 * STEP);
  long("AVX2", "38 36", "vpermd", "Vu Hu Wu", permuteDwords);
  long("AVX2", "38 16", "vpermps", "Vu Hu Wu", permuteDwords);
  long("AVX", "3A 06", "vperm2f128", "Vu Hu Wu Ib", chooseHalves);
  long("AVX2", "3A 46", "vperm2i128", "Vu Hu Wu Ib", chooseHalves);
  long("AVX", "3A 18", "vinsertf128", "Vu Hu Wx Ib", chooseHalves);
  long("AVX2", "3A 38", "vinserti128", "Vu Hu Wx Ib", chooseHalves);
  long("AVX", "3A 19", "vextractf128", "Wx Vu Ib", extractHalf);
  long("AVX2", "3A 39", "vextracti128", "Wx Vu Ib", extractHalf);
}

function blend(feature: string, opcode: string, mnemonic: string, handler: Handler): void {
  form("VEX.128 66 0F 3A " + opcode + " W0", mnemonic, "Vx Hx Wx Lx", handler, "cpuid=AVX");
  long(feature, "3A " + opcode, mnemonic, widened("Vx Hx Wx Lx"), handler);
}

export function definePermutes(): void {
  defineBroadcasts();
  defineWithinHalves();
  defineAcrossHalves();
  blend("AVX", "4A", "vblendvps", (i) => blendBySign<i32>(i));
  blend("AVX", "4B", "vblendvpd", (i) => blendBySign<i64>(i));
  blend("AVX2", "4C", "vpblendvb", (i) => blendBySign<i8>(i));
  form("VEX.128 NP 0F 77", "vzeroupper", "", (_) => clearRegisters(false), "cpuid=AVX");
  form("VEX.256 NP 0F 77", "vzeroall", "", (_) => clearRegisters(true), "cpuid=AVX");
}
