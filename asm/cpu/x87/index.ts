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
