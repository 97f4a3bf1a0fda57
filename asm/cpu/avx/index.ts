// Adds the rows of AVX, AVX2, FMA and F16C to the instruction table.
import { defineFusedForms } from "./fused";
import { defineHalfPrecision } from "./half-precision";
import { defineMaskedForms } from "./masked";
import { definePermutes } from "./permutes";
import { defineTwins } from "./twins";

/** Call it once the table has the SSE rows. */
export function defineAvxForms(): void {
  defineTwins();
  definePermutes();
  defineMaskedForms();
  defineFusedForms();
  defineHalfPrecision();
}
