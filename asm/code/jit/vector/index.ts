// Gives the vector rows of the instruction table their translators.
import { defineConversionRecipes } from "./conversions";
import { defineFloatRecipes } from "./floats";
import { defineIntegerRecipes } from "./integers";
import { defineMoveRecipes } from "./moves";
import { defineOperationCalls } from "./recipes";
import { defineTextTranslators } from "./text";

/** Call it once the table has the vector rows. MMX is left to the handlers. */
export function defineVectorTranslators(): void {
  defineOperationCalls();
  defineMoveRecipes();
  defineIntegerRecipes();
  defineFloatRecipes();
  defineConversionRecipes();
  defineTextTranslators();
}
