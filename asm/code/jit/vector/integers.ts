// Packed integer arithmetic, comparison and logic.

import { Instruction } from "../../../cpu/decode/instruction";
import { byteNumbers, evenLanes } from "../../../cpu/vector/lanes";
import { constant, get, op, set, simd, sized, tee, temporary, withConstant } from "../code";
import * as w from "../wasm";
import { firstSlot, secondSlot, SPARE } from "./operands";
import { recipe } from "./recipes";
import * as s from "./simd";

function pushBoth(first: u32, second: u32): void {
  get(first);
  get(second);
}

function binary(i: Instruction, opcode: u32): void {
  const second = secondSlot(i);
  pushBoth(firstSlot(i), second);
  simd(opcode);
}

function unary(i: Instruction, opcode: u32): void {
  get(secondSlot(i));
  simd(opcode);
}

function exclusiveOr(i: Instruction, _: u32): void {
  if (i.first == i.second) s.pushZeros();
  else binary(i, s.XOR);
}

function equal(i: Instruction, size: u32): void {
  if (i.first == i.second) s.vectorConstant(i32x4.splat(-1));
  else binary(i, s.equalLanes(size));
}

function andNot(i: Instruction, _: u32): void {
  pushBoth(secondSlot(i), firstSlot(i));
  simd(s.AND_NOT);
}

/** A count that is too large gives zeros, or for an arithmetic shift is as good as the largest. */
function shift(i: Instruction, opcode: u32): void {
  const most = (8 << ((opcode - s.SHL) >> 5)) - 1;
  const arithmetic = (opcode & 0x1f) == (s.SHR_S & 0x1f);
  if (i.isImmediate(i.second)) {
    if (i.immediate > most && !arithmetic) return s.pushZeros();
    get(firstSlot(i));
    constant(min<i64>(i.immediate, most));
    return simd(opcode);
  }
  const count = temporary(8);
  get(secondSlot(i));
  s.extractLane(8, 0);
  set(count);
  get(firstSlot(i));
  get(count);
  op(w.WRAP);
  if (arithmetic) {
    constant(most);
  } else {
    simd(opcode);
    s.pushZeros();
  }
  get(count);
  withConstant(w.LE_U, most, 8);
  op(w.SELECT);
  if (arithmetic) simd(opcode);
}

/** Pops two vectors, and pushes their even or odd lanes. */
export function pickLanes(odd: bool, size: u32): void {
  const low = byteNumbers();
  const high = i8x16.add(low, i8x16.splat(16));
  const even = size == 2 ? evenLanes<u16>(low, high) : size == 4 ? evenLanes<u32>(low, high) : evenLanes<u64>(low, high);
  s.shuffle(i8x16.add(even, i8x16.splat(<i8>(odd ? size : 0))));
}

function multiplyHigh(i: Instruction, lowOpcode: u32): void {
  const second = secondSlot(i);
  for (let half: u32 = 0; half < 2; half++) {
    pushBoth(firstSlot(i), second);
    s.lanes(lowOpcode + half, 4);
  }
  pickLanes(true, 2);
}

function multiplyEven(i: Instruction, opcode: u32): void {
  const second = secondSlot(i);
  pushBoth(firstSlot(i), firstSlot(i));
  pickLanes(false, 4);
  pushBoth(second, second);
  pickLanes(false, 4);
  s.lanes(opcode, 8);
}

function shiftBy(opcode: u32, size: u32, count: u32): void {
  constant(count);
  s.lanes(opcode, size);
}

function multiplyAddBytes(i: Instruction, _: u32): void {
  const second = secondSlot(i);
  for (let odd = 0; odd < 2; odd++) {
    get(firstSlot(i));
    if (!odd) shiftBy(s.SHL, 2, 8);
    shiftBy(s.SHR_U, 2, 8);
    get(second);
    if (!odd) shiftBy(s.SHL, 2, 8);
    shiftBy(s.SHR_S, 2, 8);
    s.lanes(s.MUL, 2);
  }
  s.lanes(s.ADD_SAT_S, 2);
}

/** WebAssembly saturates the one product that overflows, which is that of the least number with itself. */
function multiplyRounded(i: Instruction, _: u32): void {
  const second = secondSlot(i);
  pushBoth(firstSlot(i), second);
  simd(s.ROUNDED_MUL_I16X8);
  pushBoth(firstSlot(i), second);
  s.lanes(s.MAX_S, 2);
  s.vectorConstant(i16x8.splat(i16.MIN_VALUE));
  simd(s.equalLanes(2));
  simd(s.XOR);
}

function applySign(i: Instruction, size: u32): void {
  const second = secondSlot(i);
  s.pushZeros();
  get(second);
  simd(s.greaterLanes(size));
  tee(SPARE);
  get(firstSlot(i));
  simd(s.XOR);
  get(SPARE);
  s.lanes(s.SUB, size);
  get(second);
  s.pushZeros();
  simd(s.equalLanes(size));
  simd(s.AND_NOT);
}

/** AVX2's shifts of each lane by its own count. The low byte of the parameter is the size of a lane, with an opcode above. */
function shiftEachLane(i: Instruction, parameter: u32): void {
  const size = parameter & 0xff;
  const opcode = parameter >> 8;
  const most = (size << 3) - 1;
  const count = temporary(size);
  const second = secondSlot(i);
  get(firstSlot(i));
  for (let lane: u32 = 0; lane < 16 / size; lane++) {
    get(firstSlot(i));
    s.extractLane(size, lane);
    get(second);
    s.extractLane(size, lane);
    tee(count);
    if (opcode != w.SHR_S) sized(opcode, size);
    constant(opcode == w.SHR_S ? most : 0, size);
    get(count);
    withConstant(w.LE_U, most, size);
    op(w.SELECT);
    if (opcode == w.SHR_S) sized(opcode, size);
    s.replaceLane(size, lane);
  }
}

function sumDistances(i: Instruction, _: u32): void {
  const second = secondSlot(i);
  pushBoth(firstSlot(i), second);
  s.lanes(s.SUB_SAT_U, 1);
  pushBoth(second, firstSlot(i));
  s.lanes(s.SUB_SAT_U, 1);
  simd(s.OR);
  simd(s.PAIR_SUMS_U8);
  simd(s.PAIR_SUMS_U16);
  tee(SPARE);
  get(SPARE);
  shiftBy(s.SHL, 8, 32);
  s.lanes(s.ADD, 8);
  shiftBy(s.SHR_U, 8, 32);
}

function horizontal(i: Instruction, opcode: u32): void {
  const second = secondSlot(i);
  for (let odd = 0; odd < 2; odd++) {
    pushBoth(firstSlot(i), second);
    pickLanes(odd != 0, 1 << ((opcode - s.ABS) >> 5));
  }
  simd(opcode);
}

/** For the mnemonics that are `stem` and then each of the size `letters`. */
function family(stem: string, letters: string, opcode: u32): void {
  for (let at = 0; at < letters.length; at++) {
    recipe(stem + letters.charAt(at), binary, s.forLanes(opcode, 1 << "bwdq".indexOf(letters.charAt(at))));
  }
}

export function defineIntegerRecipes(): void {
  recipe("pand andps andpd", binary, s.AND);
  recipe("pandn andnps andnpd", andNot);
  recipe("por orps orpd", binary, s.OR);
  recipe("pxor xorps xorpd", exclusiveOr);
  family("padd", "bwdq", s.ADD);
  family("psub", "bwdq", s.SUB);
  family("padds", "bw", s.ADD_SAT_S);
  family("paddus", "bw", s.ADD_SAT_U);
  family("psubs", "bw", s.SUB_SAT_S);
  family("psubus", "bw", s.SUB_SAT_U);
  family("pavg", "bw", s.AVERAGE);
  family("pmins", "bwd", s.MIN_S);
  family("pminu", "bwd", s.MIN_U);
  family("pmaxs", "bwd", s.MAX_S);
  family("pmaxu", "bwd", s.MAX_U);
  family("pmull", "wd", s.MUL);
  family("packssw", "b", s.NARROW_S);
  family("packusw", "b", s.NARROW_U);
  family("packssd", "w", s.NARROW_S);
  family("packusd", "w", s.NARROW_U);
  for (let size: u32 = 1; size <= 8; size *= 2) {
    const letter = "bwdq".charAt(ctz(size));
    recipe("pcmpeq" + letter, equal, size);
    recipe("pcmpgt" + letter, binary, s.greaterLanes(size));
    recipe("pabs" + letter, unary, s.forLanes(s.ABS, size));
    recipe("psign" + letter, applySign, size);
    recipe("psll" + letter, shift, s.forLanes(s.SHL, size));
    recipe("psrl" + letter, shift, s.forLanes(s.SHR_U, size));
    recipe("psra" + letter, shift, s.forLanes(s.SHR_S, size));
    recipe("phadd" + letter, horizontal, s.forLanes(s.ADD, size));
    recipe("phsub" + letter, horizontal, s.forLanes(s.SUB, size));
  }
  recipe("pmulhw", multiplyHigh, s.WIDE_MUL_LOW_S);
  recipe("pmulhuw", multiplyHigh, s.WIDE_MUL_LOW_U);
  recipe("pmuldq", multiplyEven, s.WIDE_MUL_LOW_S);
  recipe("pmuludq", multiplyEven, s.WIDE_MUL_LOW_U);
  recipe("pmaddwd", binary, s.DOT_I16X8);
  recipe("pmaddubsw", multiplyAddBytes);
  recipe("pmulhrsw", multiplyRounded);
  recipe("psadbw", sumDistances);
}

export function defineLaneShiftRecipes(): void {
  recipe("vpsllvd", shiftEachLane, 4 | (w.SHL << 8));
  recipe("vpsllvq", shiftEachLane, 8 | (w.SHL << 8));
  recipe("vpsrlvd", shiftEachLane, 4 | (w.SHR_U << 8));
  recipe("vpsrlvq", shiftEachLane, 8 | (w.SHR_U << 8));
  recipe("vpsravd", shiftEachLane, 4 | (w.SHR_S << 8));
}
