// Guest memory accesses: the address, the inline look-up in the TLB, and the load or store.

import { GPR, NO_REGISTER, RIP, RSP, SEGMENT_BASE } from "../../../src/abi/vp";
import { IN_MEMORY, Instruction } from "../../cpu/decode/instruction";
import { CS, FS, segmentAt } from "../../cpu/state/registers";
import { isParallel } from "../../hv/shared/processors";
import { HostAddress, PAGE_OFFSET } from "../../mmu/host";
import { ENTRY_ADDEND, EXECUTE, INDEX_SHIFT, indexMask, READ, WRITE } from "../../mmu/tlb";
import {
  access, addConstant, ADDRESS, close, constant, get, hint, memoryArgument, op, open, openUnlikely, regionAddress, set, simd, sized, tee, TLB_ENTRY,
  WINDOW, withConstant,
} from "./code";
import { bailIf, bailWithSiteIf, exitIfBailed, prepareToBail, pushBailSite, pushSite } from "./exits";
import { pushFlagOperands } from "./flags";
import { callForwarder, COMMIT_COPY, RESOLVE_ACCESS } from "./forwarders";
import { getRegister, getState, slotOf } from "./registers";
import { COPY } from "./runtime";
import { troubleAt } from "./troubles";
import { unit } from "./unit";
import * as w from "./wasm";
import { AccessPlan, NO_ORIGIN, NO_SLOT, originOf, planAccess, REGION_SLOT } from "./windows";

const NONE: u32 = NO_REGISTER - GPR;
const RELATIVE: u32 = RIP - GPR;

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

/** Pops a linear address into ADDRESS, and puts the offset of its entry in the TLB into TLB_ENTRY. */
export function findTlbEntry(): void {
  tee(ADDRESS);
  op(w.WRAP);
  withConstant(w.SHR_U, INDEX_SHIFT);
  withConstant(w.AND, indexMask(unit.tlb));
  set(TLB_ENTRY);
}

/** Pushes whether the TLB lacks these bytes at ADDRESS. A length of zero stands for a whole page. */
function pushMisses(length: u32, kind: u32): void {
  get(TLB_ENTRY);
  access(w.I64_LOAD, unit.tlb + kind);
  get(ADDRESS);
  if (length) {
    addConstant(length - 1, 8);
    withConstant(w.AND, ~(<i64>PAGE_OFFSET), 8);
  }
  sized(w.NE, 8);
}

function pushHostAddress(): void {
  get(TLB_ENTRY);
  access(w.I32_LOAD, unit.tlb + ENTRY_ADDEND);
  get(ADDRESS);
  op(w.WRAP);
  op(w.ADD);
}

/** Pops a linear address and pushes its host address. It bails if the TLB misses. */
function lookUp(length: u32, kind: u32): void {
  prepareToBail();
  findTlbEntry();
  pushBailSite(max<u32>(length, 1));
  pushMisses(length, kind);
  bailWithSiteIf();
  pushHostAddress();
}

/** The same, but with a slow path that fills the TLB, and that may copy bytes which cross a page. */
function lookUpPatiently(length: u32, kind: u32, mayCopy: bool): void {
  prepareToBail();
  findTlbEntry();
  pushMisses(length, kind);
  hint(false);
  open(w.IF, w.TYPE_I32);
  get(ADDRESS);
  pushSite(length, kind, mayCopy);
  pushFlagOperands();
  callForwarder(RESOLVE_ACCESS);
  tee(TLB_ENTRY);
  op(w.EQZ);
  exitIfBailed();
  get(TLB_ENTRY);
  op(w.ELSE);
  pushHostAddress();
  close();
}

/** Bails unless the page at an offset in the region is executable, and still is this host page. */
export function guardPage(page: i32, host: HostAddress): void {
  regionAddress(page);
  if (troubleAt(unit.host)) lookUpPatiently(1, EXECUTE, false);
  else lookUp(0, EXECUTE);
  withConstant(w.NE, host);
  bailIf();
}

/** The access that was last located. */
let current: AccessPlan | null = null;
let currentSize: u32 = 0;
/** Whether that access's host address is on the WebAssembly stack, and not in a local. */
let onStack: bool = false;

/**
 * Whether an access that crosses a page may work on a copy. A small write seldom crosses, so it bails instead. Another
 * processor could see that the bytes of a copy are written out of order.
 */
function mayBeCopied(leader: AccessPlan): bool {
  return leader.trouble != 0 && !leader.isShared && (!leader.isWritten || (leader.end > 8 && !isParallel));
}

/** The linear address of the window's start is on the stack. */
function openWindow(leader: AccessPlan, once: bool): void {
  const kind = leader.isWritten ? WRITE : READ;
  if (leader.trouble) lookUpPatiently(leader.end - leader.start, kind, mayBeCopied(leader));
  else lookUp(leader.isPage ? 0 : leader.end - leader.start, kind);
  onStack = once && !leader.isShared;
  if (!onStack) set(WINDOW + leader.window);
}

function begin(origin: u32, displacement: i64, size: u32, write: bool): AccessPlan {
  const plan = planAccess(origin, displacement, size, write);
  current = plan;
  currentSize = size;
  onStack = false;
  return plan;
}

@inline function slotIn(register: u32): u32 {
  return register == NONE ? NO_SLOT : register == RELATIVE ? REGION_SLOT : slotOf(GPR + register);
}

/**
 * Emits the look-up of the memory operand, which may bail. `pushLocated` then gives the host address. With `once`, the
 * caller must call it exactly once and straight away. A write must end with `finishWrite`, and nothing may bail before that.
 */
export function locateOperand(i: Instruction, size: u32, write: bool, once: bool = true): void {
  const origin = originOf(slotIn(i.base), slotIn(i.index), i.index == NONE ? 0 : i.scale, i.segment < FS ? 0 : i.segment);
  const displacement = i.displacement + (i.base == RELATIVE ? unit.nextOffset : 0);
  const plan = begin(i.addressSize == unit.pointerSize ? origin : NO_ORIGIN, displacement, size, write);
  if (plan.leader != plan) return;
  pushLinearAddress(i, plan.start);
  openWindow(plan, once);
}

/** As `locateOperand`, for a linear address on the stack. */
export function locateAddress(size: u32, write: bool, once: bool = true): void {
  openWindow(begin(NO_ORIGIN, 0, size, write), once);
}

/** As `locateOperand`, at a distance from RSP or another register. */
export function locateStack(displacement: i64, write: bool, register: usize = RSP): void {
  const size = unit.pointerSize;
  const plan = begin(originOf(slotOf(register)), displacement, size, write);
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
  if (!mayBeCopied(leader)) return;
  get(onStack ? TLB_ENTRY : WINDOW + leader.window);
  withConstant(w.EQ, COPY);
  openUnlikely();
  callForwarder(COMMIT_COPY);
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
