// The processor module's exports. src/hv/worker/cpu-module.ts describes them for the host.

import { ARENA } from "../src/abi/arena";
import { defineIntegerTranslators } from "./code/jit/index";
import { defineAvxTranslators, defineVectorTranslators } from "./code/jit/vector/index";
import { defineAvxForms } from "./cpu/avx/index";
import { defineCryptoForms } from "./cpu/crypto/index";
import { decode, defineInvalidForms } from "./cpu/decode/decoder";
import { Instruction, INSTRUCTION_SIZE } from "./cpu/decode/instruction";
import { defineArithmeticForms } from "./cpu/interpret/arithmetic";
import { defineBitFieldForms } from "./cpu/interpret/bit-fields";
import { defineBitForms } from "./cpu/interpret/bits";
import { defineBranchForms } from "./cpu/interpret/branch";
import { defineDecimalForms } from "./cpu/interpret/decimal";
import { defineMoveForms } from "./cpu/interpret/move";
import { defineMultiplyForms } from "./cpu/interpret/multiply";
import { defineShiftForms } from "./cpu/interpret/shift";
import { defineShortcuts, defineVectorShortcuts } from "./cpu/interpret/shortcuts";
import { defineStringForms } from "./cpu/interpret/string";
import { setModel } from "./cpu/state/model";
import { defineSystemForms } from "./cpu/system/index";
import { defineVectorForms } from "./cpu/vector/index";
import { defineX87Forms } from "./cpu/x87/index";
import { initializeTlbs } from "./mmu/tlb";

export { dropAllCode } from "./code/drop";
export { allowFusedCode } from "./code/jit/vector/fused";
export { addTrap, clearTraps, lastTrap } from "./code/traps";
export { describeForm } from "./cpu/decode/table";
export * from "./hv/exports";
export * from "./hv/nested/exports";
export { shootDownPages, shootDownTlbs } from "./mmu/shootdown";
export { enableJit, run, runOne, setSliceLength } from "./run";
export { raiseNmi } from "./cpu/state/slice";
export { readRflags, writeRflags } from "./cpu/state/flags";
export { resetProcessor, stateChanged } from "./cpu/system/index";

/** The address of the arena that this copy of the module was linked for. */
export function arenaAddress(): usize {
  return ARENA;
}

/** Builds the instruction table for a level of x86-64, which is 2 or 3. Call it once, before anything else. */
export function createProcessor(level: u32): void {
  setModel(level);
  defineInvalidForms();
  defineArithmeticForms();
  defineMultiplyForms();
  defineShiftForms();
  defineBitForms();
  defineBitFieldForms();
  defineMoveForms();
  defineBranchForms();
  defineStringForms();
  defineDecimalForms();
  defineShortcuts();
  defineIntegerTranslators();
  defineVectorForms();
  defineVectorShortcuts();
  defineCryptoForms();
  defineVectorTranslators();
  defineAvxForms();
  defineAvxTranslators();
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
