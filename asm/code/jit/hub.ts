// The hub: one generated module that owns the table of regions and passes control between them.
// Regions import its functions and not the table, since some engines copy a table for each instance.
// A region uses the hub when it does not know its target's region. links.ts emits the direct call for when it does.
//
// A guest call is a WebAssembly call, and a guest return gives back its target. The caller goes on if
// that is the address it pushed, and otherwise jumps there, so a guest may treat its stack as it likes.
// To get back to the run loop, a function stores RIP and returns UNWIND, which every caller passes on.

import { KERNEL_TLB, USER_TLB } from "../../../src/abi/arena";
import { BUDGET, FAULTED, LEAVE_BLOCK, MODE, RIP } from "../../../src/abi/vp";
import { faulted } from "../../cpu/state/fault";
import { LEAVE_MODE } from "../../cpu/state/mode";
import { ENTRY_ADDEND, EXECUTE, INDEX_SHIFT, indexMask } from "../../mmu/tlb";
import { byte, unsigned } from "./bytes";
import {
  access, ADDRESS, beginFixedStore, beginFunction, branchIf, branchIfUnlikely, close, constant, DEPTH, EXIT, get, labelArgument,
  loadFixed, op, open, parameter, set, sized, storeConstant, tee, TEMPORARY_32, TEMPORARY_64, TLB_ENTRY, withConstant,
} from "./code";
import { installHub } from "./host";
import { MODULE_BYTES } from "./layout";
import { addFunction, callHelper, finishModule, functionCount, importCount, importHelper, typeIndex } from "./module";
import {
  CACHED_ENTRY_SHIFT, Entry, ENTRY_CACHE_MASK, ENTRY_HASH_SHIFT, entryCache, MAX_DEPTH, MAX_REGIONS, MODE_COUNT, modeNumber,
} from "./regions";
import { afterBail, mapCode } from "./runtime";
import * as w from "./wasm";

/** (label, base, depth) */
export const REGION_SIGNATURE = "ili:l";

// The hub's functions.
/** (exit, address, depth). An exit is the offset of an instruction, and below that one of the reasons. */
export const HUB_EXIT: u32 = 1;
/** (address, depth): jumps in whatever mode the processor is in. */
const HUB_RESUME: u32 = 2;
/** (address, depth), plus the mode's number. */
export const HUB_JUMP: u32 = 3;
export const JUMP_SIGNATURE = "li:l";
/** (address, depth): interprets code that has no entry. */
const HUB_INTERPRET: u32 = HUB_JUMP + MODE_COUNT;

// The reasons for HUB_EXIT. With all but the first, the address is the region's base.
export const EXIT_REASON_BITS: u32 = 2;
/** The address is encoded as a return's result, and may be UNWIND. */
export const EXIT_RESUME: u32 = 0;
/** The instruction's handler has faulted, or has set RIP or LEAVE_BLOCK. */
export const EXIT_HANDLED: u32 = 1;
/** The interpreter has to run an instruction, which `bail` has recorded. In place of an offset there is the region's slot. */
export const EXIT_BAILED: u32 = 2;

/** A return's result is its target, and below that the number of its mode. So a caller checks both at once. */
export const RESULT_MODE_BITS: u32 = 3;

// What `interpretGap` returns in place of a count.
export const RETURNED: i32 = -1;
export const STOPPED: i32 = -2;

/** No canonical address gives this result. */
const UNWIND: i64 = i64.MIN_VALUE;
const MODE_VALUES: u32 = 64;
/** The `modeNumber` of each mode. */
const MODE_NUMBERS = memory.data(MODE_VALUES);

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

/** Pops a result, and puts its target in ADDRESS. It pushes whether that is a real target. */
function takeResult(): void {
  withConstant(w.SHR_S, RESULT_MODE_BITS, 8);
  tee(ADDRESS);
  withConstant(w.NE, UNWIND >> RESULT_MODE_BITS, 8);
}

function repeatAtResult(loop: u32): void {
  takeResult();
  branchIf(loop);
}

function emitEnter(): void {
  beginFunction();
  loadFixed(w.I64_LOAD, RIP);
  set(ADDRESS);
  const again = open(w.LOOP);
  get(ADDRESS);
  constant(0);
  callOwn(w.CALL, HUB_RESUME);
  repeatAtResult(again);
  close();
  addFunction(":", "hub-enter-", 0);
}

/** Sets RIP for the run loop. */
function stopAtExit(exit: i32, base: u64): void {
  if (faulted()) store<u64>(RIP, base + <i64>(exit >> EXIT_REASON_BITS));
}

function openIfReason(reason: u32): void {
  get(EXIT);
  withConstant(w.AND, (1 << EXIT_REASON_BITS) - 1);
  withConstant(w.EQ, reason);
  open(w.IF);
}

function emitExit(): void {
  beginFunction();
  parameter(EXIT);
  parameter(ADDRESS);
  parameter(DEPTH);
  openIfReason(EXIT_RESUME);
  get(ADDRESS);
  takeResult();
  open(w.IF);
  tailJump(HUB_RESUME);
  close();
  returnUnwind();
  close();

  openIfReason(EXIT_BAILED);
  get(EXIT);
  withConstant(w.SHR_U, EXIT_REASON_BITS);
  get(ADDRESS);
  callHelper(afterBail.index, "il:l");
  get(DEPTH);
  callOwn(w.RETURN_CALL, HUB_INTERPRET);
  close();

  loadFixed(w.I32_LOAD16_U, FAULTED);
  withConstant(w.AND, ~(LEAVE_MODE << 8));
  op(w.EQZ);
  open(w.IF);
  storeConstant(w.I32_STORE8, LEAVE_BLOCK, 0);
  loadFixed(w.I64_LOAD, RIP);
  set(ADDRESS);
  tailJump(HUB_RESUME);
  close();

  get(EXIT);
  get(ADDRESS);
  callHelper(stopAtExit.index, "il:");
  returnUnwind();
  addFunction(REGION_SIGNATURE, "hub-exit-", 0);
}

function emitResume(): void {
  beginJump();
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
  const unmapped = open(w.BLOCK);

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
  branchIfUnlikely(unmapped);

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
  callHelper(mapCode.index, "l:i");
  open(w.IF);
  tailJump(HUB_JUMP + number);
  close();
  close();
  tailJump(HUB_INTERPRET);
  close();
  unwindAtAddress();
  addFunction(JUMP_SIGNATURE, "hub-jump-", number);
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
  withConstant(w.SHL, RESULT_MODE_BITS, 8);
  loadFixed(w.I32_LOAD8_U, MODE);
  access(w.I64_LOAD8_U, MODE_NUMBERS);
  sized(w.OR, 8);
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
  repeatAtResult(again);
  close();
  returnUnwind();
  close();
  unwindAtAddress();
  addFunction(JUMP_SIGNATURE, "hub-interpret-", 0);
}

/** `interpretGap` is the table index of the function in asm/run.ts that interprets code which has no translation. */
export function createHub(interpretGap: u32): void {
  for (let mode: u32 = 0; mode < MODE_VALUES; mode++) store<u8>(MODE_NUMBERS + mode, modeNumber(mode));
  // The hub's functions call one another by index, and those come after all imports.
  importHelper(stopAtExit.index, "il:");
  importHelper(afterBail.index, "il:l");
  importHelper(mapCode.index, "l:i");
  importHelper(interpretGap, "i:i");
  emitEnter();
  emitExit();
  emitResume();
  for (let number: u32 = 0; number < MODE_COUNT; number++) emitJump(number);
  emitInterpret(interpretGap);
  installHub(MODULE_BYTES, finishModule(functionCount, MAX_REGIONS), placeOfEnter.index);
}
