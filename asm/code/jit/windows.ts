// Plans which accesses of a block share one look-up in the TLB: those at known distances from one register,
// such as the pushes of a prologue or the fields of a structure. The bytes that they span are a window.
//
// A window that crosses a page may be a copy. So no other write may come between its accesses, and if it is
// written, no other access at all.

import { ACCESS_PLANS } from "./layout";
import { MAX_WINDOW, WINDOWS } from "./runtime";
import { unit } from "./unit";

export const NO_BASE: u32 = 0xff;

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
  lastWrite!: AccessPlan | null;
  window!: u8;
  shared!: bool;
  /** Some other access has come since the look-up. */
  interrupted!: bool;
  base!: u8;
  /** What the base register holds now, relative to the leader's address. */
  basePosition!: i64;
}

const PLAN_SIZE: u32 = 32;
/** The last window is for accesses that have no base, and is never shared. */
const SHARED_WINDOWS: u32 = 3;
const OPEN = memory.data(SHARED_WINDOWS * 4, 4);
let nextPlan: usize = 0;
let nextWindow: u32 = 0;
let keptSlot: u32 = NO_BASE;

@inline function openWindow(window: u32): AccessPlan | null {
  return load<AccessPlan | null>(OPEN + (window << 2));
}

@inline function closeWindow(window: u32): void {
  store<u32>(OPEN + (window << 2), 0);
}

export function beginPlans(): void {
  nextPlan = ACCESS_PLANS;
}

/** At the start of a block, and at a call that may touch memory or its mapping. */
export function closeWindows(): void {
  memory.fill(OPEN, 0, SHARED_WINDOWS * 4);
}

/** The register's next change adds a constant to it, at the size of an address. */
export function registerMoves(slot: u32, amount: i64): void {
  keptSlot = slot;
  for (let window: u32 = 0; window < SHARED_WINDOWS; window++) {
    const leader = openWindow(window);
    if (leader && leader.base == slot) leader.basePosition += amount;
  }
}

export function registerChanged(slot: u32): void {
  for (let window: u32 = 0; window < SHARED_WINDOWS && slot != keptSlot; window++) {
    const leader = openWindow(window);
    if (leader && leader.base == slot) closeWindow(window);
  }
  keptSlot = NO_BASE;
}

function join(plan: AccessPlan, leader: AccessPlan, displacement: i64, size: u32, write: bool): bool {
  const position = leader.basePosition + displacement;
  const start = min<i64>(leader.start, position);
  const end = max<i64>(leader.end, position + size);
  if (end - start > <i64>MAX_WINDOW || (write && leader.interrupted)) return false;
  leader.start = <i32>start;
  leader.end = <i32>end;
  leader.shared = true;
  plan.leader = leader;
  plan.position = <i32>position;
  return true;
}

function lead(plan: AccessPlan, base: u32, displacement: i64, size: u32): void {
  plan.leader = plan;
  plan.end = size;
  plan.base = <u8>base;
  plan.basePosition = -displacement;
  plan.window = <u8>(WINDOWS - 1);
  if (base == NO_BASE) return;
  let window = nextWindow++ % SHARED_WINDOWS;
  for (let other: u32 = 0; other < SHARED_WINDOWS; other++) if (!openWindow(other)) window = other;
  plan.window = <u8>window;
  store<AccessPlan>(OPEN + (window << 2), plan);
}

/** The plan of the next access, which is at a register's value plus a displacement, or else has NO_BASE. */
export function planAccess(base: u32, displacement: i64, size: u32, write: bool): AccessPlan {
  const plan = changetype<AccessPlan>(nextPlan);
  nextPlan += PLAN_SIZE;
  if (!unit.surveying) return plan;
  memory.fill(changetype<usize>(plan), 0, PLAN_SIZE);
  let joined = false;
  for (let window: u32 = 0; window < SHARED_WINDOWS; window++) {
    const leader = openWindow(window);
    if (!leader) continue;
    if (!joined && leader.base == base && join(plan, leader, displacement, size, write)) joined = true;
    else if (write || leader.lastWrite) closeWindow(window);
    else leader.interrupted = true;
  }
  if (!joined) lead(plan, base, displacement, size);
  if (write) plan.leader.lastWrite = plan;
  return plan;
}
