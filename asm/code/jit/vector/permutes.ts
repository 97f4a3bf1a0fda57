// The AVX instructions that choose among halves and lanes, and have no operation to follow.

import { UPPER_HALF } from "../../../../src/abi/vp";
import { blendMask, halfChoices, TAKES_SECOND, TAKES_UPPER, TAKES_ZEROS } from "../../../cpu/avx/permutes";
import { IN_MEMORY, Instruction } from "../../../cpu/decode/instruction";
import { constant, get, set, simd, tee } from "../code";
import { beginWrite, endUpdate } from "../operands";
import { cachedSlot, getVector, upperHalves } from "../registers";
import { translateWith } from "../translators";
import { unit } from "../unit";
import { pushSignMask, rearrange } from "./moves";
import { clearUpperHalves, firstSlot, locateSecond, mayInline, OTHER_SPARE, secondHalf, secondSlot, setVexResult, SPARE } from "./operands";
import { callOperation, recipe } from "./recipes";
import * as s from "./simd";

function chooseHalves(i: Instruction): bool {
  if (!mayInline(i)) return false;
  locateSecond(i);
  for (let choices = halfChoices(i), left = 2; left; left--, choices >>= 4) {
    const half = (choices & TAKES_UPPER) * UPPER_HALF;
    if (choices & TAKES_ZEROS) s.pushZeros();
    else get(choices & TAKES_SECOND ? secondHalf(i, half) : cachedSlot(i.third + half));
  }
  return setVexResult(i);
}

function extractHalf(i: Instruction): bool {
  if (!mayInline(i)) return false;
  beginWrite(i);
  getVector(i.second + (<u32>i.immediate & 1) * UPPER_HALF);
  if (i.first != IN_MEMORY) return setVexResult(i);
  endUpdate(i);
  return true;
}

/** Pops numbers of 4-byte lanes, of which only the bits in `mask` count. Pushes the bytes to swizzle with. */
function pushDwordBytes(mask: i32): void {
  s.vectorConstant(i32x4.splat(mask));
  simd(s.AND);
  constant(2);
  s.lanes(s.SHL, 4);
  s.vectorConstant(i32x4(0, 0x0404_0404, 0x0808_0808, 0x0c0c_0c0c));
  simd(s.SWIZZLE);
  s.vectorConstant(i32x4.splat(0x0302_0100));
  simd(s.OR);
}

function permuteDwords(i: Instruction): bool {
  if (!mayInline(i)) return false;
  locateSecond(i);
  get(secondHalf(i, 0));
  set(SPARE);
  const high = secondHalf(i, UPPER_HALF);
  for (let half: u32 = 0; half < i.size; half += UPPER_HALF) {
    get(SPARE);
    getVector(i.third + half);
    pushDwordBytes(7);
    tee(OTHER_SPARE);
    simd(s.SWIZZLE);
    get(high);
    get(OTHER_SPARE);
    s.vectorConstant(i8x16.splat(16));
    simd(s.XOR);
    simd(s.SWIZZLE);
    simd(s.OR);
  }
  return setVexResult(i);
}

/** VPERMILPS, whose form with an immediate has the lower opcode. */
function permuteWithinHalf(i: Instruction, _: u32): void {
  if (i.opcode == 0x04) return rearrange(i, 0);
  const second = secondSlot(i);
  get(firstSlot(i));
  get(second);
  pushDwordBytes(3);
  simd(s.SWIZZLE);
}

/** Likewise for VPERMILPD. */
function permuteDoubles(i: Instruction, _: u32): void {
  if (i.opcode == 0x05) rearrange(i, 0);
  else callOperation(i, secondSlot(i));
}

function blendBySign(i: Instruction, size: u32): bool {
  if (!mayInline(i)) return false;
  locateSecond(i);
  for (let half: u32 = 0; half < i.size; half += UPPER_HALF) {
    get(secondHalf(i, half));
    getVector(i.third + half);
    pushSignMask(blendMask(i, unit.pointerSize == 8) + half, size);
    simd(s.BIT_SELECT);
  }
  return setVexResult(i);
}

function zeroUpper(i: Instruction): bool {
  if (!mayInline(i)) return false;
  clearUpperHalves(upperHalves(unit.pointerSize == 8 ? 16 : 8));
  return true;
}

export function definePermuteTranslators(): void {
  recipe("vbroadcastss vbroadcastsd vbroadcastf128 vbroadcasti128 vpbroadcastb vpbroadcastw vpbroadcastd vpbroadcastq vpblendd", rearrange);
  recipe("vpermilps", permuteWithinHalf);
  recipe("vpermilpd", permuteDoubles);
  translateWith("vperm2f128 vperm2i128 vinsertf128 vinserti128", chooseHalves);
  translateWith("vextractf128 vextracti128", extractHalf);
  translateWith("vpermd vpermps", permuteDwords);
  translateWith("vpblendvb", (i: Instruction): bool => blendBySign(i, 1));
  translateWith("vblendvps", (i: Instruction): bool => blendBySign(i, 4));
  translateWith("vblendvpd", (i: Instruction): bool => blendBySign(i, 8));
  translateWith("vzeroupper", zeroUpper);
}
