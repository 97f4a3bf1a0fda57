// The ways out of a region, other than a return or a direct link. A call at each place would be a third of the machine
// code, so they branch to the end of the function, where a few calls serve them all.

import { ADDRESS, BASE, branch, branchIfUnlikely, close, constant, DEPTH, EXIT, get, op, open, set, TLB_ENTRY } from "./code";
import { observeFlags, pendingKinds, pushFlagOperands } from "./flags";
import { BAIL, callForwarder } from "./forwarders";
import { EXIT_BAILED, EXIT_REASON_BITS, EXIT_RESUME, HUB_EXIT, HUB_JUMP, JUMP_SIGNATURE, REGION_SIGNATURE } from "./hub";
import { callHub, typeIndex } from "./module";
import { modeNumber } from "./regions";
import { storeRegisters } from "./registers";
import { describeSite } from "./runtime";
import { unit } from "./unit";
import * as w from "./wasm";

let exitLabel: u32 = 0;
let resumeLabel: u32 = 0;
let instructionLabel: u32 = 0;
let bailedLabel: u32 = 0;
let bailLabel: u32 = 0;
let plainBailLabel: u32 = 0;
let jumpLabel: u32 = 0;

/** Call it at the start of a region's function, and `closeExits` at the end. */
export function openExits(): void {
  exitLabel = open(w.BLOCK);
  resumeLabel = open(w.BLOCK);
  instructionLabel = open(w.BLOCK);
  bailedLabel = open(w.BLOCK);
  bailLabel = open(w.BLOCK, typeIndex(":llll"));
  plainBailLabel = open(w.BLOCK, w.TYPE_I64);
  jumpLabel = open(w.BLOCK);
}

export function closeExits(slot: u32): void {
  close();
  get(ADDRESS);
  get(DEPTH);
  callHub(w.RETURN_CALL, HUB_JUMP + modeNumber(unit.mode), JUMP_SIGNATURE);
  close();
  for (let operand = 0; operand < 3; operand++) constant(0, 8);
  close();
  get(ADDRESS);
  callForwarder(BAIL);
  close();
  constant((slot << EXIT_REASON_BITS) | EXIT_BAILED);
  set(EXIT);
  close();
  get(BASE);
  set(ADDRESS);
  branch(exitLabel);
  close();
  constant(EXIT_RESUME);
  set(EXIT);
  close();
  get(EXIT);
  get(ADDRESS);
  get(DEPTH);
  callHub(w.RETURN_CALL, HUB_EXIT, REGION_SIGNATURE);
}

/** Pops an address, and jumps there through the hub. All state must be in memory. */
export function jumpThroughHub(): void {
  set(ADDRESS);
  branch(jumpLabel);
}

/** Pops a condition. If it holds, the code jumps to ADDRESS through the hub. */
export function jumpThroughHubIf(): void {
  branchIfUnlikely(jumpLabel);
}

/** Pops a condition. If it holds, the code goes on at ADDRESS, which is encoded as a return's result. */
export function resumeIf(): void {
  branchIfUnlikely(resumeLabel);
}

/** Pops a condition, which says that a helper has bailed. */
export function exitIfBailed(): void {
  branchIfUnlikely(bailedLabel);
}

/** Call it before the code may leave with the flags pending. */
export function prepareToBail(): void {
  storeRegisters();
  observeFlags();
}

export function pushSite(length: u32, access: u32, mayCopy: bool): void {
  constant(describeSite(pendingKinds(), length, access, mayCopy, unit.offset), 8);
}

/** Pushes what `bailWithSiteIf` needs below its condition. `length` is that of the bytes at ADDRESS, if they are the reason. */
export function pushBailSite(length: u32): void {
  pushSite(length, 0, false);
  if (pendingKinds()) pushFlagOperands();
}

/** Pops a condition and what `pushBailSite` has pushed. If the condition holds, the interpreter runs this instruction. */
export function bailWithSiteIf(): void {
  branchIfUnlikely(pendingKinds() ? bailLabel : plainBailLabel);
  for (let left = pendingKinds() ? 4 : 1; left; left--) op(w.DROP);
}

/** Pops a condition. If it holds, the interpreter runs this instruction, which must not have changed anything yet. */
export function bailIf(): void {
  prepareToBail();
  set(TLB_ENTRY);
  pushBailSite(0);
  get(TLB_ENTRY);
  bailWithSiteIf();
}

/** Leaves at the present instruction, for one of the `EXIT_*` reasons. If it is `conditional`, it pops the condition. */
export function exitAtInstruction(reason: u32, conditional: bool): void {
  constant((unit.offset << EXIT_REASON_BITS) | reason);
  set(EXIT);
  if (conditional) branchIfUnlikely(instructionLabel);
  else branch(instructionLabel);
}
