// Adds the rows of all vector instructions to the instruction table.
import { defineConversions } from "./conversions";
import { defineFloats } from "./floats";
import { defineIntegers } from "./integers";
import { defineMoves } from "./moves";
import { defineShuffles } from "./shuffles";
import { defineText } from "./text";

/** MMX, and SSE up to 4.2. */
export function defineVectorForms(): void {
  defineMoves();
  defineShuffles();
  defineIntegers();
  defineFloats();
  defineConversions();
  defineText();
}
