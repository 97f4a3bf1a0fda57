// This processor's place among those of its partition, and how it gets the attention of another.

import { ARENA } from "../../../src/abi/arena";
import { VP_ARENAS } from "../../../src/abi/hv-shared";
import { ATTENTION, PRESENCE } from "../../../src/abi/mailbox";
import { BUDGET } from "../../../src/abi/vp";

/** This processor's index, which is also its APIC ID. */
export let vpIndex: u32 = 0;
export let vpCount: u32 = 1;
/** A set of processors has a bit for each index. These are the set of this one, and the set of all others. */
export let thisVp: u32 = 1;
export let otherVps: u32 = 0;
/** There are several processors, and only one runs at a time. */
export let takesTurns: bool = false;
/** Other processors run guest code at the same time as this one. */
export let isParallel: bool = false;

/** What `hurry` takes from a budget. It is far more than a slice has, so `withoutHurry` can tell it from instructions. */
const HURRY_BITS: i32 = 28;

/**
 * Plain accesses of WebAssembly keep the guest's memory order only on an x86 host. That is the one architecture whose
 * invalid operations give a negative NaN, and an engine that hides the sign only makes the processors take turns.
 */
function hostIsX86(zero: f32): bool {
  return reinterpret<i32>(zero / zero) < 0;
}

/** Call it before the first reset. `zero` is a parameter so that no compiler can fold it. Returns whether the processors take turns. */
export function joinPartition(index: u32, count: u32, wantsTurns: bool, zero: f32): bool {
  vpIndex = index;
  vpCount = count;
  thisVp = 1 << index;
  otherVps = ((1 << count) - 1) & ~thisVp;
  takesTurns = count > 1 && (wantsTurns || !hostIsX86(zero));
  isParallel = count > 1 && !takesTurns;
  return takesTurns;
}

/** Takes an address in this processor's arena, and gives the same place in the arena of any. */
@inline export function ofVp(vp: u32, address: usize): usize {
  return vp == vpIndex ? address : load<u32>(VP_ARENAS + (vp << 2)) + (address - ARENA);
}

@inline export function isPresent(vp: u32): bool {
  return (atomic.load<u32>(ofVp(vp, PRESENCE)) & 1) != 0;
}

/** Ends another processor's slice early. That processor updates its budget with plain accesses, so this can fail. */
export function hurry(vp: u32): void {
  const budget = ofVp(vp, BUDGET);
  if (atomic.load<i32>(budget) > 0) atomic.sub<i32>(budget, 1 << HURRY_BITS);
}

/** Takes a difference between two budgets, and leaves out what `hurry` has added to it. */
@inline export function withoutHurry(spent: i32): i32 {
  return (spent << (32 - HURRY_BITS)) >> (32 - HURRY_BITS);
}

/** Makes another processor look at these `ATTENTION_*` bits soon, and wakes it if it sleeps. */
export function callAttention(vp: u32, bits: u32): void {
  const attention = ofVp(vp, ATTENTION);
  if ((atomic.or<u32>(attention, bits) & bits) == bits) return;
  if (isPresent(vp)) hurry(vp);
  else atomic.notify(attention);
}
