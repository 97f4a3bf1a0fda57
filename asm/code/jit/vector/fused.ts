// FMA. It is inline only where the engine's relaxed SIMD is known to round once. Elsewhere translated code calls the
// interpreter's function, with its operands still in registers.

import { UPPER_HALF } from "../../../../src/abi/vp";
import { addendSigns, fusedDoubles, fusedLaneSize, fusedOperand, fusedSingles, isScalarKind, productSigns } from "../../../cpu/avx/fused";
import { Instruction } from "../../../cpu/decode/instruction";
import { byteNumbers, zeros } from "../../../cpu/vector/lanes";
import { close, constant, get, set, simd } from "../code";
import { callHelper } from "../module";
import { cachedSlot } from "../registers";
import * as w from "../wasm";
import { pushImmoderate } from "./floats";
import { beginFastPath, beginSlowPath, pushUnsettled, slowIf, slowIfAny } from "./guards";
import { firstSlot, locateSecond, mayInline, OTHER_SPARE, secondHalf, setVexResult, SOURCE, SPARE } from "./operands";
import * as s from "./simd";

let engineFuses: bool = false;

/** The host calls this if it has seen the engine's relaxed multiply-add round once, for both sizes. */
export function allowFusedCode(): void {
  engineFuses = true;
}

/** Copies the first lane of a slot to all lanes of a temporary, so that what the others held sends nothing the slow way. */
function spread(slot: u32, size: u32, temporary: u32): u32 {
  get(slot);
  get(slot);
  s.shuffle(v128.and(byteNumbers(), i8x16.splat(<i8>(size - 1))));
  set(temporary);
  return temporary;
}

function pushNegated(slot: u32, signs: v128): void {
  get(slot);
  if (!v128.any_true(signs)) return;
  s.vectorConstant(signs);
  simd(s.XOR);
}

/** With moderate operands, not even a sum that cancels can be too small to be normal. */
function emitFastPath(x: u32, y: u32, z: u32, size: u32, kind: u32): void {
  for (let term = 0; term < 3; term++) {
    get(term == 0 ? x : term == 1 ? y : z);
    pushImmoderate(size, 16 / size, v128.not(zeros()));
    if (term) simd(s.OR);
  }
  slowIfAny();
  pushUnsettled();
  slowIf();
  pushNegated(x, productSigns(kind, size));
  get(y);
  pushNegated(z, addendSigns(kind, size));
  s.relaxedMultiplyAdd(size);
}

function pushFusedHalf(i: Instruction, half: u32): void {
  const size = fusedLaneSize(i);
  const kind = <u32>i.opcode & 15;
  let first = cachedSlot(i.first + half);
  let third = cachedSlot(i.third + half);
  let second = secondHalf(i, half);
  if (engineFuses && isScalarKind(kind)) {
    first = spread(first, size, SPARE);
    third = spread(third, size, OTHER_SPARE);
    second = spread(second, size, SOURCE);
  }
  const x = fusedOperand(i.opcode, 0, first, third, second);
  const y = fusedOperand(i.opcode, 1, first, third, second);
  const z = fusedOperand(i.opcode, 2, first, third, second);
  if (engineFuses) {
    beginFastPath(w.TYPE_V128);
    emitFastPath(x, y, z, size, kind);
    beginSlowPath();
  }
  get(x);
  get(y);
  get(z);
  constant(kind);
  callHelper(size == 4 ? fusedSingles.index : fusedDoubles.index, "vvvi:v");
  if (engineFuses) close();
}

export function translateFused(i: Instruction): bool {
  if (!mayInline(i)) return false;
  const scalar = isScalarKind(i.opcode & 15);
  locateSecond(i);
  if (scalar) get(firstSlot(i));
  for (let half: u32 = 0; half < i.size; half += UPPER_HALF) pushFusedHalf(i, half);
  if (scalar) s.mergeLow(i.secondSize);
  return setVexResult(i);
}
