// Adds the rows of all x87 instructions to the instruction table.
import { defineArithmetic } from "./arithmetic";
import { defineControl } from "./control";
import { defineFunctions } from "./functions";
import { defineTransfers } from "./transfers";

export function defineX87Forms(): void {
  defineTransfers();
  defineArithmetic();
  defineFunctions();
  defineControl();
}
