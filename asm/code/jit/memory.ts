// Guest memory accesses: the address, the inline look-up in the TLB, and the load or store.

import { KERNEL_TLB, USER_TLB } from "../../../src/abi/arena";
import { GPR, NO_REGISTER, RIP, RSP, SEGMENT_BASE } from "../../../src/abi/vp";
import { IN_MEMORY, Instruction } from "../../cpu/decode/instruction";
import { CS, FS, segmentAt } from "../../cpu/state/registers";
import { isParallel } from "../../hv/shared/processors";
import { HostAddress } from "../../mmu/host";
import { ENTRY_ADDEND, EXECUTE, INDEX_SHIFT, indexMask, READ, WRITE } from "../../mmu/tlb";
import {
  access, addConstant, ADDRESS, beginFunction, close, constant, get, getSized, hint, memoryArgument, op, open,
  openUnlikely, parameter, regionAddress, set, simd, sized, tee, TEMPORARY_64, TLB_ENTRY, WINDOW, withConstant,
} from "./code";
import { exitAsBailed, exitAtInstruction, exitIfBailed } from "./exits";
import { observeFlags, pendingKinds, pushFlagOperands } from "./flags";
import { EXIT_BAIL } from "./hub";
import { addFunction, callHelper, callPrivate } from "./module";
import { getRegister, getState, slotOf, storeRegisters } from "./registers";
import {
  bail, commitWindow, describeSite, MAX_WINDOW, resolveAccess, SITE_ACCESS_MASK, SITE_ACCESS_SHIFT, SITE_LENGTH_SHIFT, SITE_SIGNATURE,
  WINDOW_BUFFERS,
} from "./runtime";
import { unit } from "./unit";
import * as w from "./wasm";
import { AccessPlan, NO_BASE, planAccess } from "./windows";

const NONE: u32 = NO_REGISTER - GPR;
const RELATIVE: u32 = RIP - GPR;
const NO_WINDOW: i32 = -1;
// The functions that every module has, after the two look-ups.
const PRIVATE_BAIL: u32 = 2;
const PRIVATE_COMMIT: u32 = 3;

/** Whether translated code can reach the instruction's memory operand, if it has one. */
export function canAddress(i: Instruction): bool {
  if (i.first != IN_MEMORY && i.second != IN_MEMORY) return true;
  return unit.pointerSize == 8 || (i.addressSize == 4 && i.segment < FS && i.segment != CS);
}

/** Pushes the operand's offset plus `extra`, computed as the type for a size. */
export function pushOffset(i: Instruction, size: u32, extra: i64 = 0): void {
  const displacement = i.displacement + extra;
  if (i.base == RELATIVE) {
    regionAddress(displacement + unit.nextOffset);
    if (size != 8) op(w.WRAP);
    return;
  }
  if (i.base != NONE) getRegister(GPR + i.base, size);
  if (i.index != NONE) {
    getRegister(GPR + i.index, size);
    if (i.scale) withConstant(w.SHL, i.scale, size);
    if (i.base != NONE) sized(w.ADD, size);
  }
  if (i.base == NONE && i.index == NONE) constant(displacement, size);
  else addConstant(displacement, size);
}

/** Pushes the operand's linear address plus `extra`, as an i64. */
export function pushLinearAddress(i: Instruction, extra: i64 = 0): void {
  pushOffset(i, i.addressSize, extra);
  if (i.addressSize != 8) op(w.EXTEND_U);
  if (i.segment < FS) return;
  getState(segmentAt(i.segment) + SEGMENT_BASE);
  sized(w.ADD, 8);
}

/** Call it before the code may leave with the flags pending. */
function prepareToLeave(): void {
  storeRegisters();
  observeFlags();
}

function pushSite(length: u32, kind: u32, window: i32): void {
  constant(describeSite(pendingKinds(), length, kind, window, unit.offset), 8);
  pushFlagOperands();
}

/** Pops a condition. If it holds, the interpreter runs this instruction, which must not have changed anything yet. */
export function bailIf(): void {
  prepareToLeave();
  if (!pendingKinds()) return exitAtInstruction(EXIT_BAIL, true);
  openUnlikely();
  pushSite(0, READ, NO_WINDOW);
  callPrivate(PRIVATE_BAIL);
  exitAsBailed();
  close();
}

/** Pops what a slow path has returned. */
function bailIfUnresolved(): void {
  tee(TLB_ENTRY);
  op(w.EQZ);
  exitIfBailed();
  get(TLB_ENTRY);
}

/** Pops a linear address into ADDRESS, and pushes the offset of its entry in a TLB, which is also left in TLB_ENTRY. */
function findTlbEntry(tlb: usize): void {
  tee(ADDRESS);
  op(w.WRAP);
  withConstant(w.SHR_U, INDEX_SHIFT);
  withConstant(w.AND, indexMask(tlb));
  tee(TLB_ENTRY);
}

/** Pops a tag and the address of the last byte. If they match, the `if` that this opens pushes the host address. */
function openHit(tlb: usize): void {
  withConstant(w.AND, -0x1000, 8);
  sized(w.EQ, 8);
  hint(true);
  open(w.IF, w.TYPE_I32);
  get(ADDRESS);
  op(w.WRAP);
  get(TLB_ENTRY);
  access(w.I32_LOAD, tlb + ENTRY_ADDEND);
  op(w.ADD);
  op(w.ELSE);
}

/** Pops a linear address and pushes its host address, or bails. */
function lookUp(length: u32, kind: u32, window: i32): void {
  prepareToLeave();
  if (unit.cold) {
    unit.hasColdCode = true;
    pushSite(length, kind, window);
    callPrivate(<u32>(unit.tlb == USER_TLB));
    return bailIfUnresolved();
  }
  findTlbEntry(unit.tlb);
  access(w.I64_LOAD, unit.tlb + kind);
  get(ADDRESS);
  addConstant(length - 1, 8);
  openHit(unit.tlb);
  get(ADDRESS);
  pushSite(length, kind, window);
  callPrivate(<u32>(unit.tlb == USER_TLB));
  bailIfUnresolved();
  close();
}

/** Adds a function that passes its parameters, all i64, on to a helper. */
function addForwarder(helper: u32, signature: string, parameters: u32): void {
  beginFunction();
  for (let number: u32 = 0; number < parameters; number++) parameter(TEMPORARY_64 + number);
  for (let number: u32 = 0; number < parameters; number++) get(TEMPORARY_64 + number);
  callHelper(helper, signature, w.RETURN_CALL);
  addFunction(signature, "helper-", helper);
}

/**
 * The look-ups that cold code and slow paths call, one for each TLB, and the other helpers that most regions need. Every
 * module has its own. A call to another module is an indirect one, of which the host processor predicts only a few
 * thousand, and the engine would keep its table of imports in two registers throughout the region.
 */
export function addPrivateFunctions(): void {
  const site = TEMPORARY_64;
  for (let user: u32 = 0; user < 2; user++) {
    const tlb: usize = user ? USER_TLB : KERNEL_TLB;
    beginFunction();
    parameter(ADDRESS);
    for (let number: u32 = 0; number < 4; number++) parameter(site + number);
    get(ADDRESS);
    findTlbEntry(tlb);
    getSized(site, 4);
    withConstant(w.SHR_U, SITE_ACCESS_SHIFT);
    withConstant(w.AND, SITE_ACCESS_MASK);
    op(w.ADD);
    access(w.I64_LOAD, tlb);
    get(site);
    withConstant(w.SHR_U, SITE_LENGTH_SHIFT, 8);
    withConstant(w.AND, 0xff, 8);
    get(ADDRESS);
    sized(w.ADD, 8);
    addConstant(-1, 8);
    openHit(tlb);
    get(ADDRESS);
    for (let number: u32 = 0; number < 4; number++) get(site + number);
    callHelper(resolveAccess.index, SITE_SIGNATURE, w.RETURN_CALL);
    close();
    addFunction(SITE_SIGNATURE, "look-up-", user);
  }
  addForwarder(bail.index, "llll:i", 4);
  addForwarder(commitWindow.index, ":", 0);
}

/** Bails unless the page at an offset in the region is executable, and still is this host page. */
export function guardPage(page: i32, host: HostAddress): void {
  regionAddress(page);
  lookUp(1, EXECUTE, NO_WINDOW);
  withConstant(w.NE, host);
  bailIf();
}

/** The access that was last located. */
let current: AccessPlan | null = null;
let currentSize: u32 = 0;
/** Whether that access's host address is on the WebAssembly stack, and not in a local. */
let onStack: bool = false;

/** Whether a window that crosses a page may work on a copy. A single small write seldom crosses, so it bails instead. */
function mayBeCopied(leader: AccessPlan): bool {
  // Another processor could see that the accesses to a copy are out of order.
  if (isParallel) return !leader.lastWrite && !leader.shared;
  return !leader.lastWrite || leader.shared || leader.end > 8;
}

/** The leader's linear address is on the stack. */
function openWindow(leader: AccessPlan, once: bool): void {
  lookUp(leader.end - leader.start, leader.lastWrite ? WRITE : READ, mayBeCopied(leader) ? <i32>leader.window : NO_WINDOW);
  onStack = once && !leader.shared;
  if (!onStack) set(WINDOW + leader.window);
}

function begin(base: u32, displacement: i64, size: u32, write: bool): AccessPlan {
  const plan = planAccess(base, displacement, size, write);
  current = plan;
  currentSize = size;
  onStack = false;
  return plan;
}

/**
 * Emits the look-up of the memory operand, which may bail. `pushLocated` then gives the host address. With `once`, the
 * caller must call it exactly once and straight away. A write must end with `finishWrite`, and nothing may bail before that.
 */
export function locateOperand(i: Instruction, size: u32, write: bool, once: bool = true): void {
  const simple = i.base < RELATIVE && i.index == NONE && i.segment < FS && i.addressSize == unit.pointerSize;
  const plan = begin(simple ? slotOf(GPR + i.base) : NO_BASE, i.displacement, size, write);
  if (plan.leader != plan) return;
  pushLinearAddress(i, plan.start);
  openWindow(plan, once);
}

/** As `locateOperand`, for a linear address on the stack. */
export function locateAddress(size: u32, write: bool, once: bool = true): void {
  openWindow(begin(NO_BASE, 0, size, write), once);
}

/** As `locateOperand`, at a distance from RSP or another register. */
export function locateStack(displacement: i64, write: bool, register: usize = RSP): void {
  const size = unit.pointerSize;
  const plan = begin(slotOf(register), displacement, size, write);
  if (plan.leader != plan) return;
  getRegister(register, size);
  addConstant(displacement + plan.start, size);
  if (size != 8) op(w.EXTEND_U);
  openWindow(plan, true);
}

/** Pushes the address for a load or store of what was located. Its memory argument is `locatedOffset()`. */
export function pushLocated(): void {
  if (!onStack) get(WINDOW + current!.leader.window);
}

export function locatedOffset(): u32 {
  return current!.position - current!.leader.start;
}

export function loadLocatedWith(opcode: u32): void {
  pushLocated();
  access(opcode, locatedOffset());
}

/** Pushes what was located: zero-extended to the type for its size, or as a v128. */
export function loadLocated(): void {
  const size = currentSize;
  if (size < 16) return loadLocatedWith(size == 8 ? w.I64_LOAD : size == 4 ? w.I32_LOAD : size == 2 ? w.I32_LOAD16_U : w.I32_LOAD8_U);
  pushLocated();
  simd(w.V128_LOAD);
  memoryArgument(locatedOffset());
}

/** After a store that the caller has emitted itself. */
export function finishWrite(): void {
  const leader = current!.leader;
  if (leader.lastWrite != current || !mayBeCopied(leader)) return;
  get(onStack ? TLB_ENTRY : WINDOW + leader.window);
  withConstant(w.EQ, WINDOW_BUFFERS + <u32>leader.window * MAX_WINDOW);
  openUnlikely();
  callPrivate(PRIVATE_COMMIT);
  close();
}

/** Pops the address from `pushLocated` and a value, and finishes the write. */
export function storeLocated(): void {
  const size = currentSize;
  if (size == 16) simd(w.V128_STORE);
  else op(size == 8 ? w.I64_STORE : size == 4 ? w.I32_STORE : size == 2 ? w.I32_STORE16 : w.I32_STORE8);
  memoryArgument(locatedOffset());
  finishWrite();
}
