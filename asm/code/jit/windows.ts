// Plans which accesses share one look-up in the TLB: those at known distances from each other, such as the pushes of a
// prologue, the fields of a structure, or variables in one page. The bytes that they span are a window. A window stays
// open into each block that can be reached only through its look-up.

import { GPR, RSP } from "../../../src/abi/vp";
import { PAGE_OFFSET, PAGE_SIZE } from "../../mmu/host";
import { ACCESS_PLANS } from "./layout";
import { CROSSES, troubleAt } from "./troubles";
import { unit } from "./unit";

// An origin is the part of an address that is not known while translating. Its low byte is the slot of the base register,
// and the next is that of the index. The bytes above those tell scales and segments apart.
export const NO_SLOT: u32 = 0xff;
/** As the base: the region's own address. */
export const REGION_SLOT: u32 = 0xfe;
/** For an access that shares with no other. */
export const NO_ORIGIN: u32 = u32.MAX_VALUE;

@inline export function originOf(base: u32, index: u32 = NO_SLOT, scale: u32 = 0, segment: u32 = 0): u32 {
  return base | (index << 8) | (scale << 16) | (segment << 24);
}

const STACK: u32 = ((RSP - GPR) >> 3) | (NO_SLOT << 8);

/** Whether the origin is the start of a page, so that a window's place in its page is known. */
@inline function isAligned(origin: u32): bool {
  return origin == originOf(NO_SLOT) || origin == originOf(REGION_SLOT);
}

/** One for each access of the region, in the order of translation. */
@unmanaged
export class AccessPlan {
  /** The access that does the look-up, which may be this one. */
  leader!: AccessPlan;
  /** Relative to the leader's address. */
  position!: i32;
  // The rest describes the window, and is set in its leader.
  start!: i32;
  end!: i32;
  /** What troubles.ts has recorded of the leader. */
  trouble!: u8;
  window!: u8;
  isWritten!: bool;
  isShared!: bool;
  /** The window is a whole page. */
  isPage!: bool;
}

@unmanaged
class Window {
  /** Null while the window is closed. */
  leader!: AccessPlan | null;
  origin!: u32;
  /** What the origin is now, relative to the leader's address. */
  originPosition!: i64;
}

const PLAN_SIZE: u32 = 24;
const WINDOW_SIZE: u32 = 16;
/** One more window is for the accesses that share with no other. */
const SHARED_WINDOWS: u32 = 3;
const WINDOWS_SIZE: u32 = SHARED_WINDOWS * WINDOW_SIZE;
const OPEN = memory.data(WINDOWS_SIZE, 8);
const MAX_SPAN: i64 = 192;
/** The most bytes that one more access may add to a window. */
const MAX_GROWTH: i64 = 64;

let nextPlan: usize = 0;
let firstPlanOfBlock: usize = 0;
let nextWindow: u32 = 0;
let keptSlot: u32 = NO_SLOT;

@inline function windowIn(windows: usize, number: u32): Window {
  return changetype<Window>(windows + number * WINDOW_SIZE);
}

export function beginPlans(): void {
  nextPlan = ACCESS_PLANS;
}

/** Starts a block with the windows that `passWindows` has left open for it. */
export function beginBlockPlans(windows: usize): void {
  memory.copy(OPEN, windows, WINDOWS_SIZE);
  firstPlanOfBlock = nextPlan;
}

/** Hands the open windows to a later block. That keeps those on which all of its predecessors agree. */
export function passWindows(windows: usize, isFirst: bool): void {
  if (isFirst) return memory.copy(windows, OPEN, WINDOWS_SIZE);
  for (let number: u32 = 0; number < SHARED_WINDOWS; number++) {
    const ours = windowIn(OPEN, number);
    const theirs = windowIn(windows, number);
    if (theirs.leader != ours.leader || theirs.originPosition != ours.originPosition) theirs.leader = null;
  }
}

/** At a call that may change a register, or the mapping of memory. */
export function closeWindows(): void {
  memory.fill(OPEN, 0, WINDOWS_SIZE);
}

/** The register's next change adds a constant to it, at the size of an address. */
export function registerMoves(slot: u32, amount: i64): void {
  keptSlot = slot;
  for (let number: u32 = 0; number < SHARED_WINDOWS; number++) {
    const window = windowIn(OPEN, number);
    if ((window.origin & 0xff) == slot) window.originPosition += amount;
  }
}

export function registerChanged(slot: u32): void {
  for (let number: u32 = 0; number < SHARED_WINDOWS; number++) {
    const window = windowIn(OPEN, number);
    if (((window.origin & 0xff) == slot && slot != keptSlot) || ((window.origin >> 8) & 0xff) == slot) window.leader = null;
  }
  keptSlot = NO_SLOT;
}

/** Whether the window can take in these bytes. The wider it is, the more often it crosses a page. */
function canHold(leader: AccessPlan, origin: u32, position: i64, size: u32, write: bool): bool {
  // Two absolute addresses may be so far apart that the span would overflow.
  if (<u64>(position + PAGE_SIZE) > 2 * PAGE_SIZE) return false;
  // Another block may not run, so it must not ask for the right to write to a page that may not have it.
  if (write && !leader.isWritten && changetype<usize>(leader) < firstPlanOfBlock && (origin != STACK || leader.trouble)) return false;
  const span = max<i64>(leader.end, position + size) - min<i64>(leader.start, position);
  if (!leader.isPage && span - (leader.end - leader.start) > MAX_GROWTH) return false;
  return span <= (leader.isPage ? <i64>PAGE_SIZE : MAX_SPAN);
}

function join(plan: AccessPlan, leader: AccessPlan, position: i32): void {
  leader.start = min(leader.start, position);
  leader.end = max(leader.end, position + plan.end);
  leader.isShared = true;
  leader.isWritten = leader.isWritten || plan.isWritten;
  plan.leader = leader;
  plan.position = position;
}

function lead(plan: AccessPlan, origin: u32, displacement: i64): void {
  let chosen = nextWindow++ % SHARED_WINDOWS;
  for (let number: u32 = 0; number < SHARED_WINDOWS; number++) if (!windowIn(OPEN, number).leader) chosen = number;
  const window = windowIn(OPEN, chosen);
  window.leader = plan;
  window.origin = origin;
  window.originPosition = -displacement;
  plan.window = <u8>chosen;
  const inPage = <i32>displacement & PAGE_OFFSET;
  if (!isAligned(origin) || plan.trouble || inPage + plan.end > <i32>PAGE_SIZE) return;
  plan.isPage = true;
  plan.start = -inPage;
  plan.end = PAGE_SIZE - inPage;
}

/** The plan of the next access, which is at an origin plus a displacement. */
export function planAccess(origin: u32, displacement: i64, size: u32, write: bool): AccessPlan {
  const plan = changetype<AccessPlan>(nextPlan);
  nextPlan += PLAN_SIZE;
  if (!unit.surveying) return plan;
  memory.fill(changetype<usize>(plan), 0, PLAN_SIZE);
  plan.leader = plan;
  plan.end = size;
  plan.isWritten = write;
  plan.trouble = <u8>troubleAt(unit.host);
  plan.window = <u8>SHARED_WINDOWS;
  if (origin == NO_ORIGIN) return plan;
  for (let number: u32 = 0; number < SHARED_WINDOWS; number++) {
    const window = windowIn(OPEN, number);
    const leader = window.leader;
    const position = window.originPosition + displacement;
    if (!leader || window.origin != origin || !canHold(leader, origin, position, size, write)) continue;
    // A window that has often crossed a page is taken apart.
    if (!(leader.trouble & CROSSES)) join(plan, leader, <i32>position);
    return plan;
  }
  lead(plan, origin, displacement);
  return plan;
}
