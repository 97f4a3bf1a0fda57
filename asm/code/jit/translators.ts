// Which instructions become inline code. Translated code calls the interpreter's handler for the rest.

import { FAULTED, RIP } from "../../../src/abi/vp";
import { Instruction } from "../../cpu/decode/instruction";
import { ENDS_BLOCK, formAt, formsNamed, handlerOf } from "../../cpu/decode/table";
import { isLocked } from "../../mmu/locked";
import { access, beginFixedStore, constant, loadFixed, regionAddress } from "./code";
import { exitAtInstruction } from "./exits";
import { storeFlags } from "./flags";
import { EXIT_HANDLED } from "./hub";
import { canAddress } from "./memory";
import { callHelper } from "./module";
import { forgetRegisters, storeRegisters } from "./registers";
import { unit } from "./unit";
import * as w from "./wasm";
import { closeWindows } from "./windows";

/** Emits an instruction's code. Or it emits nothing and returns false, and the handler is called. */
export type Translator = (i: Instruction) => bool;

/** The block has called a handler. */
export let calledHandler: bool = false;

export function beginBlockCalls(): void {
  calledHandler = false;
}

/** For the rows with these mnemonics, separated by spaces, that the table has so far and that have none yet. */
export function translateWith(mnemonics: string, translator: Translator): void {
  const rows = formsNamed(mnemonics);
  for (let index = 0; index < rows.length; index++) if (!rows[index].translator) rows[index].translator = translator.index;
}

/** The same for the locked instructions of these rows. */
export function translateLockedWith(mnemonics: string, translator: Translator): void {
  const rows = formsNamed(mnemonics);
  for (let index = 0; index < rows.length; index++) rows[index].lockedTranslator = translator.index;
}

/** Emits only the call of the handler. Registers and flags must already be in memory, and no window may be open. */
export function emitHandlerCall(i: Instruction): void {
  beginFixedStore();
  regionAddress(unit.nextOffset);
  access(w.I64_STORE, RIP);
  constant(changetype<u32>(i));
  callHelper(handlerOf(i), "i:");
  const endsBlock = (formAt(i.form).flags & ENDS_BLOCK) != 0;
  if (!endsBlock) loadFixed(w.I32_LOAD16_U, FAULTED);
  exitAtInstruction(EXIT_HANDLED, !endsBlock);
}

export function callHandler(i: Instruction): void {
  storeRegisters();
  storeFlags();
  closeWindows();
  emitHandlerCall(i);
  forgetRegisters();
  calledHandler = true;
}

export function translateInstruction(i: Instruction): void {
  const row = formAt(i.form);
  const translator = isLocked(i) ? row.lockedTranslator : row.translator;
  if (!translator || !canAddress(i) || !call_indirect<bool>(translator, i)) callHandler(i);
}
