// Whose processor this thread is at present: the machine's own, or a child partition's.
//
// processors.ts numbers the threads, which share memory and code whatever they run. This file numbers the processors as the
// guest sees them, and says where that guest's mailboxes and partition-wide registers are.

import { ARENA, MAILBOX } from "../../../src/abi/arena";
import { SHARED_REGISTERS } from "../../../src/abi/hv-shared";
import { ATTENTION, ATTENTION_CHILDREN, PLACE } from "../../../src/abi/mailbox";
import { NESTED_AREA } from "../../../src/abi/memory";
import { CHILD_REGISTERS, CHILD_VP_SET, CHILD_VPS, VP_CLAIMED, VP_HOST, VP_INDEX, VP_MAILBOX, VP_WAITS } from "../../../src/abi/nested";
import { callAttention, hurry, ofVp, otherVps, thisVp, vpIndex } from "./processors";

/** The child's record, or zero for the machine's own partition. */
export let child: usize = 0;
/** The record of the child's processor. It is zero while the parent acts on the child as a whole. */
export let childVp: usize = 0;
/** The child's own instructions are running, as opposed to the parent acting on its registers. */
export let childRuns: bool = false;

export function becomeGuest(partition: usize, vp: usize, runs: bool): void {
  child = partition;
  childVp = vp;
  childRuns = runs;
}

/** Whether the machine's own partition may have children. */
@inline export function isNested(): bool {
  return load<u32>(NESTED_AREA) != 0;
}

/** This processor's index in its partition, which is also its APIC ID. */
@inline export function guestIndex(): u32 {
  return !child ? vpIndex : childVp ? load<u32>(childVp, VP_INDEX) : u32.MAX_VALUE;
}

/** A bit for each of the partition's processors. */
@inline export function guestVps(): u32 {
  return child ? load<u32>(child, CHILD_VP_SET) : thisVp | otherVps;
}

export function guestVpCount(): u32 {
  return 32 - clz(guestVps());
}

@inline export function childVpAt(vp: u32): usize {
  return load<u32>(child + (vp << 2), CHILD_VPS);
}

/** Takes an address in the arena's mailbox, and gives the same place in this processor's. */
@inline export function inMailbox(address: usize): usize {
  return childVp ? childVp + VP_MAILBOX + (address - MAILBOX) : address;
}

/** The same for any processor of the partition. */
@inline export function inMailboxOf(vp: u32, address: usize): usize {
  return child ? childVpAt(vp) + VP_MAILBOX + (address - MAILBOX) : ofVp(vp, address);
}

/** Takes the address of one of the machine's partition-wide MSRs, and gives that of this partition's. */
@inline export function inPartition(address: usize): usize {
  return child ? child + CHILD_REGISTERS + (address - SHARED_REGISTERS) : address;
}

/** Reads a u32 of any processor's state, by its address in this arena. The state may be moving meanwhile: see context.ts in ../vp. */
export function readStateOf(vp: u32, address: usize): u32 {
  if (!isNested()) return load<u32>(ofVp(vp, address));
  const word = inMailboxOf(vp, PLACE);
  const home = child ? childVpAt(vp) + (address - ARENA) : ofVp(vp, address);
  let place: u64;
  let value: u32;
  do {
    place = atomic.load<u64>(word);
    value = atomic.load<u32>(<u32>place ? <u32>place - 1 + (address - ARENA) : home);
  } while (atomic.load<u64>(word) != place);
  return value;
}

/** Makes a child's processor look at these `ATTENTION_*` bits soon. If it is blocked, its parent is signalled. */
export function callChildAttention(record: usize, bits: u32): void {
  atomic.or<u32>(record + VP_MAILBOX + (ATTENTION - MAILBOX), bits);
  if (atomic.load<u32>(record, VP_WAITS)) callAttention(atomic.load<u32>(record, VP_HOST), ATTENTION_CHILDREN);
  else if (atomic.load<u32>(record, VP_CLAIMED)) hurry(atomic.load<u32>(record, VP_HOST));
}

export function callGuestAttention(vp: u32, bits: u32): void {
  if (child) callChildAttention(childVpAt(vp), bits);
  else callAttention(vp, bits);
}
