// Gives the vector rows of the instruction table their translators.
import { XMM } from "../../../../src/abi/vp";
import { isFused } from "../../../cpu/avx/fused";
import { sha256Rounds } from "../../../cpu/crypto/sha";
import { Instruction } from "../../../cpu/decode/instruction";
import { forms } from "../../../cpu/decode/table";
import { operationOf } from "../../../cpu/vector/forms";
import { get } from "../code";
import { callHelper } from "../module";
import { getVector } from "../registers";
import { translateWith } from "../translators";
import { defineConversionRecipes } from "./conversions";
import { defineAvxComparisonRecipes, defineFloatRecipes } from "./floats";
import { translateFused } from "./fused";
import { translateHalves } from "./halves";
import { defineIntegerRecipes, defineLaneShiftRecipes } from "./integers";
import { defineMoveRecipes } from "./moves";
import { firstSlot, secondSlot } from "./operands";
import { definePermuteTranslators } from "./permutes";
import { beginRecipe, defineOperationCalls, recipe } from "./recipes";
import { extractLane } from "./simd";
import { defineTextTranslators, testBits } from "./text";

/** The operation of SHA256RNDS2 would read XMM0 from memory, where it may be stale. */
function callSha256Rounds(i: Instruction, _: u32): void {
  const second = secondSlot(i);
  get(firstSlot(i));
  get(second);
  getVector(XMM);
  extractLane(8, 0);
  callHelper(sha256Rounds.index, "vvl:v");
}

/** Call it once the table has the SSE rows, and before it has those with a VEX prefix. MMX is left to the handlers. */
export function defineVectorTranslators(): void {
  defineOperationCalls();
  defineMoveRecipes();
  defineIntegerRecipes();
  defineFloatRecipes();
  defineConversionRecipes();
  defineTextTranslators();
  recipe("sha256rnds2", callSha256Rounds);
}

/** Masked moves, gathers and VZEROALL are left to their handlers. */
export function defineAvxTranslators(): void {
  for (let index = 0; index < forms.length; index++) {
    const row = forms[index];
    const origin = row.origin;
    if (row.translator) continue;
    if (operationOf(index)) beginRecipe(row, translateHalves);
    else if (origin) row.translator = origin.translator;
    else if (isFused(row.handler)) row.translator = translateFused.index;
  }
  definePermuteTranslators();
  defineLaneShiftRecipes();
  defineAvxComparisonRecipes();
  translateWith("vptest vtestps vtestpd", testBits);
}
