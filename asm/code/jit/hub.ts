// The hub: one generated module that owns the table of regions and passes control between them.
// Regions import its functions and not the table, since some engines copy a table for each instance.
// A region uses the hub when it does not know its target's region. links.ts emits the direct call for when it does.
//
// A guest call is a WebAssembly call, and a guest return gives back its target. The caller goes on if
// that is the address it pushed, and otherwise jumps there, so a guest may treat its stack as it likes.
// To get back to the run loop, a function stores RIP and returns UNWIND, which every caller passes on.

import { KERNEL_TLB, USER_TLB } from "../../../src/abi/arena";
import { BUDGET, FAULTED, FLAG_A, FLAG_B, FLAG_OPERATION, LEAVE_BLOCK, MODE, RIP } from "../../../src/abi/vp";
import { LEAVE_MODE } from "../../cpu/state/mode";
import { ENTRY_ADDEND, EXECUTE, INDEX_SHIFT, indexMask } from "../../mmu/tlb";
import { byte, unsigned } from "./bytes";
import {
  access, ADDRESS, BASE, beginFixedStore, beginFunction, branchIf, branchIfUnlikely, close, constant, DEPTH, get, HANDLED, labelArgument,
  loadFixed, op, open, parameter, set, sized, storeConstant, tee, TEMPORARY_32, TEMPORARY_64, TLB_ENTRY, withConstant,
} from "./code";
import { installHub } from "./host";
import { MODULE_BYTES } from "./layout";
import { addFunction, callHelper, finishModule, functionCount, importCount, importHelper, typeIndex } from "./module";
import {
  CACHED_ENTRY_SHIFT, Entry, ENTRY_CACHE_MASK, ENTRY_HASH_SHIFT, entryCache, MAX_DEPTH, MAX_REGIONS, MODE_COUNT, modeNumber,
} from "./regions";
import { BAIL_OFFSET, findEntry } from "./runtime";
import * as w from "./wasm";

/** (label, base, depth) */
export const REGION_SIGNATURE = "ili:l";

// The hub's functions.
/** (base): leaves for the interpreter, at the offset that a failed helper has recorded. */
export const HUB_BAIL: u32 = 1;
export const BAIL_SIGNATURE = "l:l";
/** (offset of the instruction, base, depth): goes on after a handler has faulted, or has set RIP or LEAVE_BLOCK. */
export const HUB_AFTER_HANDLER: u32 = 2;
/** (address, depth): jumps in whatever mode the processor is in. It passes UNWIND on. */
export const HUB_RESUME: u32 = 3;
/** (address, depth), plus the mode's number. */
export const HUB_JUMP: u32 = 4;
export const JUMP_SIGNATURE = "li:l";
/** (address, depth, operation, A, B), plus the mode's number: sets the flags and jumps. */
export const HUB_LEAVE: u32 = 12;
export const LEAVE_SIGNATURE = "liill:l";

/** (address, depth): interprets code that has no entry. */
const HUB_INTERPRET: u32 = 20;

// What `interpretGap` returns in place of a count.
export const RETURNED: i32 = -1;
export const STOPPED: i32 = -2;

/** This value is not a canonical address, so it cannot be the target of a guest's return. */
const UNWIND: i64 = i64.MIN_VALUE;
const MODE_VALUES: u32 = 64;

/** The hub's `enter` takes this function's place in the table. */
function placeOfEnter(): void {
  unreachable();
}

/** Runs translated code from RIP until it needs the run loop. */
@inline export function enterTranslatedCode(): void {
  call_indirect<void>(placeOfEnter.index);
}

function callOwn(opcode: u32, hubFunction: u32): void {
  op(opcode);
  unsigned(importCount + hubFunction);
}

function returnUnwind(): void {
  constant(UNWIND, 8);
  op(w.RETURN);
}

function beginJump(): void {
  beginFunction();
  parameter(ADDRESS);
  parameter(DEPTH);
}

function tailJump(hubFunction: u32): void {
  get(ADDRESS);
  get(DEPTH);
  callOwn(w.RETURN_CALL, hubFunction);
}

function unwindAtAddress(): void {
  beginFixedStore();
  get(ADDRESS);
  access(w.I64_STORE, RIP);
  returnUnwind();
}

function emitEnter(): void {
  beginFunction();
  loadFixed(w.I64_LOAD, RIP);
  set(ADDRESS);
  const again = open(w.LOOP);
  get(ADDRESS);
  constant(0);
  callOwn(w.CALL, HUB_RESUME);
  tee(ADDRESS);
  withConstant(w.NE, UNWIND, 8);
  branchIf(again);
  close();
  addFunction(":", "hub-enter-", 0);
}

function emitBail(): void {
  beginFunction();
  parameter(BASE);
  get(BASE);
  loadFixed(w.I64_LOAD, BAIL_OFFSET);
  sized(w.ADD, 8);
  set(ADDRESS);
  unwindAtAddress();
  addFunction(BAIL_SIGNATURE, "hub-bail-", 0);
}

function emitAfterHandler(): void {
  beginFunction();
  parameter(HANDLED);
  parameter(BASE);
  parameter(DEPTH);
  loadFixed(w.I32_LOAD8_U, FAULTED);
  open(w.IF);
  get(BASE);
  get(HANDLED);
  op(w.EXTEND_S);
  sized(w.ADD, 8);
  set(ADDRESS);
  unwindAtAddress();
  close();
  loadFixed(w.I32_LOAD8_U, LEAVE_BLOCK);
  withConstant(w.GT_U, LEAVE_MODE);
  open(w.IF);
  returnUnwind();
  close();
  storeConstant(w.I32_STORE8, LEAVE_BLOCK, 0);
  loadFixed(w.I64_LOAD, RIP);
  set(ADDRESS);
  tailJump(HUB_RESUME);
  addFunction(REGION_SIGNATURE, "hub-after-handler-", 0);
}

function emitResume(): void {
  beginJump();
  get(ADDRESS);
  withConstant(w.EQ, UNWIND, 8);
  open(w.IF);
  returnUnwind();
  close();
  const untranslatable = open(w.BLOCK);
  for (let number: u32 = 0; number < MODE_COUNT; number++) open(w.BLOCK);
  loadFixed(w.I32_LOAD8_U, MODE);
  op(w.BR_TABLE);
  unsigned(MODE_VALUES);
  for (let mode: u32 = 0; mode < MODE_VALUES; mode++) labelArgument(untranslatable + modeNumber(mode) + 1);
  labelArgument(untranslatable);
  for (let number = MODE_COUNT; number; number--) {
    close();
    tailJump(HUB_JUMP + number - 1);
  }
  close();
  unwindAtAddress();
  addFunction(JUMP_SIGNATURE, "hub-resume-", 0);
}

function emitJump(number: u32): void {
  const tlb: usize = number & 1 ? USER_TLB : KERNEL_TLB;
  const cache = entryCache(number);
  const host = TEMPORARY_32;
  const entry = TEMPORARY_32 + 1;
  const budget = TEMPORARY_32 + 2;
  const page = TEMPORARY_64;
  beginJump();
  const unwind = open(w.BLOCK);
  const missed = open(w.BLOCK);

  get(ADDRESS);
  op(w.WRAP);
  withConstant(w.SHR_U, INDEX_SHIFT);
  withConstant(w.AND, indexMask(tlb));
  tee(TLB_ENTRY);
  access(w.I64_LOAD, tlb + EXECUTE);
  get(ADDRESS);
  withConstant(w.AND, -0x1000, 8);
  tee(page);
  sized(w.NE, 8);
  branchIfUnlikely(missed);

  get(ADDRESS);
  op(w.WRAP);
  get(TLB_ENTRY);
  access(w.I32_LOAD, tlb + ENTRY_ADDEND);
  op(w.ADD);
  tee(host);
  get(host);
  withConstant(w.SHR_U, ENTRY_HASH_SHIFT);
  op(w.XOR);
  withConstant(w.AND, ENTRY_CACHE_MASK);
  withConstant(w.SHL, CACHED_ENTRY_SHIFT);
  tee(entry);
  access(w.I32_LOAD, cache + offsetof<Entry>("host"));
  get(host);
  op(w.NE);
  branchIfUnlikely(missed);

  get(DEPTH);
  withConstant(w.GT_U, MAX_DEPTH);
  branchIfUnlikely(unwind);
  loadFixed(w.I32_LOAD, BUDGET);
  tee(budget);
  withConstant(w.LE_S, 0);
  branchIfUnlikely(unwind);
  beginFixedStore();
  get(budget);
  get(entry);
  access(w.I32_LOAD16_U, cache + offsetof<Entry>("cost"));
  op(w.SUB);
  access(w.I32_STORE, BUDGET);

  get(entry);
  access(w.I32_LOAD16_U, cache + offsetof<Entry>("label"));
  get(page);
  get(entry);
  access(w.I64_LOAD32_S, cache + offsetof<Entry>("page"));
  sized(w.SUB, 8);
  get(DEPTH);
  get(entry);
  access(w.I32_LOAD, cache + offsetof<Entry>("slot"));
  op(w.RETURN_CALL_INDIRECT);
  unsigned(typeIndex(REGION_SIGNATURE));
  byte(0);

  close();
  get(ADDRESS);
  callHelper(findEntry.index, "l:i");
  open(w.IF);
  tailJump(HUB_JUMP + number);
  close();
  tailJump(HUB_INTERPRET);
  close();
  unwindAtAddress();
  addFunction(JUMP_SIGNATURE, "hub-jump-", number);
}

function emitLeave(number: u32): void {
  beginJump();
  parameter(TEMPORARY_32);
  parameter(TEMPORARY_64);
  parameter(TEMPORARY_64 + 1);
  beginFixedStore();
  get(TEMPORARY_32);
  access(w.I32_STORE, FLAG_OPERATION);
  for (let operand: u32 = 0; operand < 2; operand++) {
    beginFixedStore();
    get(TEMPORARY_64 + operand);
    access(w.I64_STORE, operand ? FLAG_B : FLAG_A);
  }
  tailJump(HUB_JUMP + number);
  addFunction(LEAVE_SIGNATURE, "hub-leave-", number);
}

/** Translated code that is reached inside a call of the interpreter's is called, so that returns stay matched. */
function emitInterpret(interpretGap: u32): void {
  const openCalls = TEMPORARY_32;
  beginJump();
  const unwind = open(w.BLOCK);
  get(DEPTH);
  withConstant(w.GT_U, MAX_DEPTH);
  branchIfUnlikely(unwind);
  const again = open(w.LOOP);
  beginFixedStore();
  get(ADDRESS);
  access(w.I64_STORE, RIP);
  get(openCalls);
  callHelper(interpretGap, "i:i");
  set(openCalls);
  loadFixed(w.I64_LOAD, RIP);
  set(ADDRESS);
  get(openCalls);
  withConstant(w.EQ, STOPPED);
  branchIf(unwind);
  get(openCalls);
  withConstant(w.EQ, RETURNED);
  open(w.IF);
  get(ADDRESS);
  op(w.RETURN);
  close();
  get(openCalls);
  op(w.EQZ);
  open(w.IF);
  tailJump(HUB_RESUME);
  close();
  get(openCalls);
  withConstant(w.SUB, 1);
  set(openCalls);
  get(ADDRESS);
  get(DEPTH);
  withConstant(w.ADD, 1);
  callOwn(w.CALL, HUB_RESUME);
  tee(ADDRESS);
  withConstant(w.NE, UNWIND, 8);
  branchIf(again);
  close();
  returnUnwind();
  close();
  unwindAtAddress();
  addFunction(JUMP_SIGNATURE, "hub-interpret-", 0);
}

/** `interpretGap` is the table index of the function in asm/run.ts that interprets code which has no translation. */
export function createHub(interpretGap: u32): void {
  // The hub's functions call one another by index, and those come after all imports.
  importHelper(findEntry.index, "l:i");
  importHelper(interpretGap, "i:i");
  emitEnter();
  emitBail();
  emitAfterHandler();
  emitResume();
  for (let number: u32 = 0; number < MODE_COUNT; number++) emitJump(number);
  for (let number: u32 = 0; number < MODE_COUNT; number++) emitLeave(number);
  emitInterpret(interpretGap);
  installHub(MODULE_BYTES, finishModule(functionCount, MAX_REGIONS), placeOfEnter.index);
}
