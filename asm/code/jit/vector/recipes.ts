// Translates the rows that have an operation. A row's recipe emits the operation inline. Without one,
// translated code calls the operation itself, with its operands still in registers.

import { IN_MEMORY, Instruction } from "../../../cpu/decode/instruction";
import { Form, forms, formsNamed } from "../../../cpu/decode/table";
import { operationOf, requiresAlignment } from "../../../cpu/vector/forms";
import { isXmm } from "../../../cpu/vector/operands";
import { constant, get } from "../code";
import { callHelper } from "../module";
import { beginWrite, endUpdate } from "../operands";
import { setWhole } from "../registers";
import { Translator } from "../translators";
import { firstSlot, givesVector, mayInline, requireAlignment, secondSlot } from "./operands";
import { extractLane, pushZeros } from "./simd";

/** Pushes the instruction's result. See `givesVector`. */
export type Recipe = (i: Instruction, parameter: u32) => void;

/** For each row, the function table's index of its recipe, and the parameter to give it. */
@lazy const recipes = new Array<u32>();
@lazy const parameters = new Array<u32>();

/** `second` is the slot of the second operand. */
export function callOperation(i: Instruction, second: u32): void {
  if (isXmm(i.first)) get(firstSlot(i));
  else pushZeros();
  get(second);
  constant(i.immediate);
  callHelper(operationOf(i.form), "vvi:v");
  if (!givesVector(i)) extractLane(i.size, 0);
}

function outOfLine(i: Instruction, _: u32): void {
  callOperation(i, secondSlot(i));
}

/** Pushes what the row's recipe makes of the instruction. */
@inline export function followRecipe(i: Instruction): void {
  call_indirect<void>(unchecked(recipes[i.form]), i, unchecked(parameters[i.form]));
}

function translateVector(i: Instruction): bool {
  if (!mayInline(i)) return false;
  if (requiresAlignment(i)) requireAlignment(i);
  if (i.first == IN_MEMORY) beginWrite(i);
  followRecipe(i);
  if (isXmm(i.first)) setWhole(i.first);
  else endUpdate(i);
  return true;
}

/** Gives a row that has an operation the recipe of its origin, or else one that calls the operation. Call it before any `recipe`. */
export function beginRecipe(row: Form, translator: Translator): void {
  const origin = row.origin;
  row.translator = translator.index;
  recipes[row.index] = origin ? recipes[origin.index] : outOfLine.index;
  parameters[row.index] = origin ? parameters[origin.index] : 0;
}

export function defineOperationCalls(): void {
  for (let row = 0; row < forms.length; row++) if (operationOf(row)) beginRecipe(forms[row], translateVector);
}

/** For the rows with these mnemonics, separated by spaces. */
export function recipe(mnemonics: string, emit: Recipe, parameter: u32 = 0): void {
  const rows = formsNamed(mnemonics);
  for (let at = 0; at < rows.length; at++) {
    if (!operationOf(rows[at].index)) continue;
    recipes[rows[at].index] = emit.index;
    parameters[rows[at].index] = parameter;
  }
}
