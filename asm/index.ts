// The processor module's exports. src/hv/worker/cpu-module.ts describes them for the host.

import { ARENA } from "../src/abi/arena";
import { defineIntegerTranslators } from "./code/jit/index";
import { defineVectorTranslators } from "./code/jit/vector/index";
import { decode, defineInvalidForms } from "./cpu/decode/decoder";
import { Instruction, INSTRUCTION_SIZE } from "./cpu/decode/instruction";
import { defineArithmeticForms } from "./cpu/interpret/arithmetic";
import { defineBitForms } from "./cpu/interpret/bits";
import { defineBranchForms } from "./cpu/interpret/branch";
import { defineDecimalForms } from "./cpu/interpret/decimal";
import { defineMoveForms } from "./cpu/interpret/move";
import { defineMultiplyForms } from "./cpu/interpret/multiply";
import { defineShiftForms } from "./cpu/interpret/shift";
import { defineShortcuts } from "./cpu/interpret/shortcuts";
import { defineStringForms } from "./cpu/interpret/string";
import { defineSystemForms } from "./cpu/system/index";
import { defineVectorForms } from "./cpu/vector/index";
import { defineX87Forms } from "./cpu/x87/index";
import { initializeTlbs } from "./mmu/tlb";

export { dropAllCode } from "./code/drop";
export { addTrap, clearTraps, lastTrap } from "./code/traps";
export { describeForm } from "./cpu/decode/table";
export * from "./hv/exports";
export { shootDownPages, shootDownTlbs } from "./mmu/shootdown";
export { enableJit, run, runOne, setSliceLength } from "./run";
export { raiseNmi } from "./cpu/state/slice";
export { readRflags, writeRflags } from "./cpu/state/flags";
export { resetProcessor, stateChanged } from "./cpu/system/index";

/** The address of the arena that this copy of the module was linked for. */
export function arenaAddress(): usize {
  return ARENA;
}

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
