// Calls, returns and indirect jumps.

import { Instruction } from "../../cpu/decode/instruction";
import { forms } from "../../cpu/decode/table";
import { Block } from "../blocks";
import { addConstant, ADDRESS, BASE, close, get, op, openUnlikely, regionAddress, set, sized, tee, TEMPORARY_64, withConstant } from "./code";
import { bailIf, jumpThroughHub, resumeIf } from "./exits";
import { emitFlagStores, storeFlags } from "./flags";
import { RESULT_MODE_BITS } from "./hub";
import { beginPush, endPush, moveStackPointer } from "./integer/move";
import { transferTo, transferToOffset } from "./links";
import { loadLocated, locateStack } from "./memory";
import { pushOperand } from "./operands";
import { modeNumber } from "./regions";
import { forgetRegisters, storeRegisters } from "./registers";
import { unit } from "./unit";
import * as w from "./wasm";

/** Where an indirect branch goes. */
@inline const TARGET = TEMPORARY_64 + 3;

export function defineBranchKinds(): void {
  const mnemonics = ["jmp", "jcc", "call", "ret"];
  for (let index = 0; index < forms.length; index++) forms[index].branch = mnemonics.indexOf(forms[index].mnemonic) + 1;
}

/** Pops an address into TARGET. One that is not canonical faults in the branch, not at the target. */
function setTarget(): void {
  if (unit.pointerSize == 4) {
    op(w.EXTEND_U);
    return set(TARGET);
  }
  tee(TARGET);
  withConstant(w.SHL, 16, 8);
  withConstant(w.SHR_S, 16, 8);
  get(TARGET);
  sized(w.NE, 8);
  bailIf();
}

/** Pops an address, and pushes what a return to a place this far after it gives back. */
function encodeResult(offset: i64): void {
  withConstant(w.SHL, RESULT_MODE_BITS, 8);
  addConstant((offset << RESULT_MODE_BITS) + modeNumber(unit.mode), 8);
}

/** `likely` is where it has nearly always gone, if anywhere. */
export function translateIndirectJump(i: Instruction, likely: Block | null): void {
  storeFlags();
  pushOperand(i, i.first, unit.pointerSize);
  setTarget();
  storeRegisters();
  transferTo(TARGET, likely, w.RETURN_CALL);
}

export function pushReturnAddress(): void {
  beginPush();
  regionAddress(unit.nextOffset);
  if (unit.pointerSize == 4) op(w.WRAP);
  endPush();
}

/** The code after it runs when the callee has returned to the next instruction. */
export function translateCall(i: Instruction, likely: Block | null): void {
  const direct = i.isImmediate(i.first);
  storeFlags();
  if (!direct) {
    pushOperand(i, i.first, unit.pointerSize);
    setTarget();
  }
  pushReturnAddress();
  storeRegisters();
  if (direct) transferToOffset(i.immediate + unit.nextOffset, w.CALL);
  else transferTo(TARGET, likely, w.CALL);
  tee(ADDRESS);
  get(BASE);
  encodeResult(unit.nextOffset);
  sized(w.NE, 8);
  resumeIf();
  forgetRegisters();
}

function popReturnAddress(i: Instruction): void {
  locateStack(0, false);
  loadLocated();
  setTarget();
  moveStackPointer(i.immediate + unit.pointerSize);
  storeRegisters();
}

export function translateReturn(i: Instruction): void {
  storeFlags();
  popReturnAddress(i);
  get(TARGET);
  encodeResult(0);
  op(w.RETURN);
}

/** The return from a copy of a leaf. The code after it runs if that goes to this offset. */
export function translateLeafReturn(i: Instruction, offset: i32): void {
  popReturnAddress(i);
  get(TARGET);
  regionAddress(offset);
  sized(w.NE, 8);
  openUnlikely();
  emitFlagStores();
  get(TARGET);
  jumpThroughHub();
  close();
}
