// The processor module's exports. src/partition/cpu-module.ts describes them for the host.

import { decode, defineInvalidForms } from "./decode/decoder";
import { Instruction, INSTRUCTION_SIZE } from "./decode/instruction";
import { defineArithmeticForms } from "./interpret/arithmetic";
import { defineBitForms } from "./interpret/bits";
import { defineBranchForms } from "./interpret/branch";
import { defineDecimalForms } from "./interpret/decimal";
import { defineMoveForms } from "./interpret/move";
import { defineMultiplyForms } from "./interpret/multiply";
import { defineShiftForms } from "./interpret/shift";
import { defineShortcuts } from "./interpret/shortcuts";
import { defineStringForms } from "./interpret/string";
import { defineIntegerTranslators } from "./jit/index";
import { defineVectorTranslators } from "./jit/sse/index";
import { initializeTlbs } from "./mmu/tlb";
import { defineVectorForms } from "./sse/index";
import { defineSystemForms } from "./system/index";
import { defineX87Forms } from "./x87/index";

export { flushCodeCaches } from "./cache/pages";
export { describeForm } from "./decode/table";
export * from "./hv/exports";
export { enableJit } from "./jit/index";
export { flushTlb } from "./mmu/tlb";
export { raiseNmi, run, setSliceLength } from "./run";
export { readRflags, writeRflags } from "./state/flags";
export { resetProcessor, stateChanged } from "./system/index";

/** Builds the instruction table. Call it once, before anything else. */
export function createProcessor(): void {
  defineInvalidForms();
  defineArithmeticForms();
  defineMultiplyForms();
  defineShiftForms();
  defineBitForms();
  defineMoveForms();
  defineBranchForms();
  defineStringForms();
  defineDecimalForms();
  defineShortcuts();
  defineIntegerTranslators();
  defineVectorForms();
  defineVectorTranslators();
  defineX87Forms();
  defineSystemForms();
  initializeTlbs();
}

const EXAMINED = memory.data(INSTRUCTION_SIZE, 8);

/** Decodes without running. Returns the row of the table times 256, plus the length. */
export function examine(bytes: usize, codeSize: u32): u32 {
  const i = changetype<Instruction>(EXAMINED);
  decode(i, bytes, u32.MAX_VALUE, codeSize);
  return (<u32>i.form << 8) | i.length;
}
