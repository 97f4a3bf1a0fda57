// Instructions that move or rearrange bytes.

import { XMM } from "../../../../src/abi/vp";
import { IN_MEMORY, Instruction } from "../../../cpu/decode/instruction";
import { operationOf } from "../../../cpu/vector/forms";
import { byteNumbers, from64, lane, low64, zeros } from "../../../cpu/vector/lanes";
import { isXmm } from "../../../cpu/vector/operands";
import { constant, get, simd } from "../code";
import { pushOperand } from "../operands";
import { getVector } from "../registers";
import { firstSlot, givesVector, secondSlot } from "./operands";
import { recipe } from "./recipes";
import * as s from "./simd";

// The numbers with which `rearrange` marks the first bytes of the operands.
const FIRST_MARK: u32 = 0x10;
const SECOND_MARK: u32 = 0x20;

@inline function marked(mark: u32): v128 {
  return v128.or(byteNumbers(), i8x16.splat(<i8>mark));
}

@inline function hasMark(v: v128, mark: u32): bool {
  return v128.any_true(v128.and(v, i8x16.splat(<i8>mark)));
}

/** Pops a vector. Zero bytes are chosen so that the shuffle is a shift or a blend if possible, since engines optimise those. */
function shuffleWithZeros(origins: v128): void {
  const cleared = i8x16.eq(origins, zeros());
  const start = ctz(~i8x16.bitmask(cleared));
  const distance = (<i32>lane(origins, 1, start) & 15) - start;
  const zeroBytes = v128.or(v128.and(i8x16.add(byteNumbers(), i8x16.splat(<i8>distance)), i8x16.splat(15)), i8x16.splat(16));
  s.pushZeros();
  s.shuffle(v128.bitselect(zeroBytes, v128.and(origins, i8x16.splat(15)), cleared));
}

/** Translates any operation that only moves and clears bytes. It runs the operation on numbered bytes to see where each goes. */
export function rearrange(i: Instruction, _: u32): void {
  const size = <u32>i.secondSize;
  const counted = i.isImmediate(i.second);
  let probe = marked(SECOND_MARK);
  if (counted) probe = from64(i.immediate);
  else if (!isXmm(i.second)) probe = v128.and(probe, i8x16.lt_u(byteNumbers(), i8x16.splat(<i8>size)));
  const origins = call_indirect<v128>(operationOf(i.form), marked(FIRST_MARK), probe, <u32>i.immediate);
  const second = counted ? 0 : secondSlot(i);
  if (!givesVector(i)) {
    get(second);
    return s.extractLane(i.size, (<u32>low64(origins) & 15) / i.size);
  }
  if (!v128.any_true(origins)) return s.pushZeros();
  if (!counted && !v128.any_true(v128.xor(origins, probe))) return get(second);

  const usesFirst = hasMark(origins, FIRST_MARK);
  const usesSecond = hasMark(origins, SECOND_MARK);
  const clears = !i8x16.all_true(origins);
  get(usesFirst ? firstSlot(i) : second);
  if (usesFirst && usesSecond) {
    get(second);
    s.shuffle(i8x16.sub_sat_u(origins, i8x16.splat(<i8>FIRST_MARK)));
    if (!clears) return;
    s.vectorConstant(i8x16.ne(origins, zeros()));
    simd(s.AND);
  } else if (clears) {
    shuffleWithZeros(origins);
  } else {
    get(usesFirst ? firstSlot(i) : second);
    s.shuffle(v128.and(origins, i8x16.splat(15)));
  }
}

function insertLane(i: Instruction, size: u32): void {
  get(firstSlot(i));
  pushOperand(i, i.second, i.second == IN_MEMORY ? size : max<u32>(size, 4));
  s.replaceLane(size, <u32>i.immediate & (16 / size - 1));
}

function extractLane(i: Instruction, size: u32): void {
  getVector(i.second);
  s.extractLane(size, <u32>i.immediate & (16 / size - 1));
}

function gatherSigns(i: Instruction, size: u32): void {
  getVector(i.second);
  s.lanes(s.BITMASK, size);
}

/** The low digit of the opcode gives the two sizes, and the high one says whether the lanes are signed. */
function extend(i: Instruction, _: u32): void {
  const pair = <u32>i.opcode & 15;
  const from: u32 = pair < 3 ? 1 : pair < 5 ? 2 : 4;
  get(secondSlot(i));
  for (let size = from * 2; size * i.secondSize <= from * 16; size *= 2) s.lanes(i.opcode & 0x10 ? s.EXTEND_LOW_U : s.EXTEND_LOW_S, size);
}

function chooseBytes(i: Instruction, _: u32): void {
  const second = secondSlot(i);
  get(firstSlot(i));
  get(second);
  s.vectorConstant(i8x16.splat(<i8>0x8f));
  simd(s.AND);
  simd(s.SWIZZLE);
}

/** Pushes all ones in each lane of a register that is negative. */
export function pushSignMask(location: usize, size: u32): void {
  if (size != 4) s.pushZeros();
  getVector(location);
  if (size != 4) return simd(s.greaterLanes(size));
  constant(31);
  s.lanes(s.SHR_S, size);
}

function blendBySign(i: Instruction, size: u32): void {
  get(secondSlot(i));
  get(firstSlot(i));
  pushSignMask(XMM, size);
  simd(s.BIT_SELECT);
}

export function defineMoveRecipes(): void {
  recipe("movups movupd movdqu lddqu movaps movapd movdqa movntps movntpd movntdq movntdqa", rearrange);
  recipe("movd movq movss movsd movlps movlpd movhps movhpd movhlps movlhps movddup movsldup movshdup", rearrange);
  recipe("punpcklbw punpcklwd punpckldq punpcklqdq punpckhbw punpckhwd punpckhdq punpckhqdq", rearrange);
  recipe("unpcklps unpckhps unpcklpd unpckhpd pshufd pshuflw pshufhw shufps shufpd", rearrange);
  recipe("palignr psrldq pslldq blendps blendpd pblendw insertps", rearrange);
  recipe("pinsrb", insertLane, 1);
  recipe("pinsrw", insertLane, 2);
  recipe("pinsrd", insertLane, 4);
  recipe("pinsrq", insertLane, 8);
  recipe("pextrb", extractLane, 1);
  recipe("pextrw", extractLane, 2);
  recipe("pextrd extractps", extractLane, 4);
  recipe("pextrq", extractLane, 8);
  recipe("pmovmskb", gatherSigns, 1);
  recipe("movmskps", gatherSigns, 4);
  recipe("movmskpd", gatherSigns, 8);
  recipe("pmovsxbw pmovsxbd pmovsxbq pmovsxwd pmovsxwq pmovsxdq pmovzxbw pmovzxbd pmovzxbq pmovzxwd pmovzxwq pmovzxdq", extend);
  recipe("pshufb", chooseBytes);
  recipe("pblendvb", blendBySign, 1);
  recipe("blendvps", blendBySign, 4);
  recipe("blendvpd", blendBySign, 8);
}
