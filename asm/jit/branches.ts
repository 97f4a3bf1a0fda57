// Calls, returns, and jumps that leave the region.

import { MODE } from "../../src/base/vp-abi";
import { Instruction } from "../decode/instruction";
import { formAt, forms } from "../decode/table";
import { ADDRESS, branchIfUnlikely, constant, DEPTH, get, loadFixed, op, regionAddress, set, sized, tee, TEMPORARY_64, withConstant } from "./code";
import { emitFlagStores, pending, storeFlags } from "./flags";
import { HUB_JUMP, HUB_LEAVE, JUMP_SIGNATURE, LEAVE_SIGNATURE } from "./hub";
import { beginPush, endPush, moveStackPointer } from "./integer/move";
import { bailIf, canAddress, loadLocated, locateStack } from "./memory";
import { callHub } from "./module";
import { pushOperand } from "./operands";
import { modeNumber } from "./regions";
import { forgetRegisters, storeRegisters } from "./registers";
import { unit } from "./unit";
import { pushValue } from "./value";
import * as w from "./wasm";

/** Also for a branch that is left to its handler. */
export const NO_BRANCH: u32 = 0;
export const JUMPS: u32 = 1;
export const JUMPS_IF: u32 = 2;
export const CALLS: u32 = 3;
export const RETURNS: u32 = 4;

/** Where an indirect branch goes. */
@inline const TARGET = TEMPORARY_64 + 3;

export function defineBranchKinds(): void {
  const mnemonics = ["jmp", "jcc", "call", "ret"];
  for (let index = 0; index < forms.length; index++) forms[index].branch = mnemonics.indexOf(forms[index].mnemonic) + 1;
}

export function branchKind(i: Instruction): u32 {
  return i.operandSize == unit.pointerSize && canAddress(i) ? formAt(i.form).branch : NO_BRANCH;
}

function pushCodeAddress(offset: i64): void {
  regionAddress(offset);
  if (unit.pointerSize == 4) withConstant(w.AND, 0xffff_ffff, 8);
}

function jumpThroughHub(): void {
  get(DEPTH);
  callHub(w.RETURN_CALL, HUB_JUMP + modeNumber(unit.mode), JUMP_SIGNATURE);
}

/** Leaves for an offset from the region's base. The registers must have been stored. */
export function leaveTo(offset: i64): void {
  if (pending.layer || !pending.operation) {
    emitFlagStores();
    pushCodeAddress(offset);
    return jumpThroughHub();
  }
  pushCodeAddress(offset);
  get(DEPTH);
  constant(pending.operation);
  pushValue(pending.a, 8);
  pushValue(pending.b, 8);
  callHub(w.RETURN_CALL, HUB_LEAVE + modeNumber(unit.mode), LEAVE_SIGNATURE);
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

function storeState(): void {
  storeRegisters();
  storeFlags();
}

export function translateIndirectJump(i: Instruction): void {
  pushOperand(i, i.first, unit.pointerSize);
  setTarget();
  storeState();
  get(TARGET);
  jumpThroughHub();
}

/** The code after it runs when the callee has returned to the next instruction. */
export function translateCall(i: Instruction): void {
  const direct = i.isImmediate(i.first);
  if (!direct) {
    pushOperand(i, i.first, unit.pointerSize);
    setTarget();
  }
  beginPush();
  regionAddress(unit.nextOffset);
  if (unit.pointerSize == 4) op(w.WRAP);
  endPush();
  storeState();
  if (direct) pushCodeAddress(i.immediate + unit.nextOffset);
  else get(TARGET);
  get(DEPTH);
  withConstant(w.ADD, 1);
  callHub(w.CALL, HUB_JUMP + modeNumber(unit.mode), JUMP_SIGNATURE);
  tee(ADDRESS);
  regionAddress(unit.nextOffset);
  sized(w.NE, 8);
  branchIfUnlikely(unit.resumeLabel);
  loadFixed(w.I32_LOAD8_U, MODE);
  withConstant(w.NE, unit.mode);
  branchIfUnlikely(unit.resumeLabel);
  forgetRegisters();
}

export function translateReturn(i: Instruction): void {
  locateStack(0, false);
  loadLocated();
  setTarget();
  moveStackPointer(i.immediate + unit.pointerSize);
  storeState();
  get(TARGET);
  op(w.RETURN);
}
