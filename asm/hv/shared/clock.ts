// Guest time, in nanoseconds since the last reset. The TSC, the reference counter and every timer
// derive from it.

import { CLOCK_NOW, TSC_OFFSET, TSC_PAGE, TSC_PAGE_SEQUENCE } from "../../../src/abi/hv-shared";
import { CHILD_FROZEN_AT, CHILD_TIME_ORIGIN } from "../../../src/abi/nested";
import { OVERLAY_TSC } from "../../../src/abi/second-stage";
import { enabledPage } from "../guest-page";
import { clockMilliseconds } from "../host";
import { child, inPartition } from "./guest";
import { otherVps } from "./processors";

/** Of the TSC and of the APIC timer, in hertz. */
export const CLOCK_FREQUENCY: u64 = 1_000_000_000;
const PM_TIMER_FREQUENCY: u64 = 3_579_545;
/** Nanoseconds in a unit of reference time. */
export const REFERENCE_UNIT: u64 = 100;

/** The least step between two reads. It is shorter than a read takes, so a guest that spins cannot get ahead of the host's clock. */
const LEAST_STEP: u64 = 2;
/**
 * In a browser, reading the host's clock takes as long as hundreds of instructions. So in each slice only the first reads
 * ask the host, and after those one in `SAMPLE_INTERVAL`. Each other read adds `LEAST_STEP` to the read before it.
 */
const EXACT_READS: u32 = 3;
const SAMPLE_INTERVAL: u32 = 8;
/** 2^64 / REFERENCE_UNIT, rounded up so that the page agrees with the reference counter. */
const TSC_SCALE: u64 = 0x028f_5c28_f5c2_8f5d;

/**
 * Each thread has its own view of the host's clock, which starts when its run does. A view that is this far behind what
 * another processor has read is moved up. The host's clock has finer steps than this, so the views cannot push each other on.
 */
const LARGEST_LAG: u64 = 50_000;

let readsInSlice: u32 = 0;
/** How far this thread's view has been moved up in the present run. */
let lead: u64 = 0;

/** Call it when this thread's view has been set to the partition's time. */
export function restartClock(): void {
  lead = 0;
}

function hostTime(latest: u64): u64 {
  const time = <u64>(clockMilliseconds() * 1e6) + lead;
  if (otherVps && latest > time + LARGEST_LAG) lead += latest - time;
  return time;
}

/** Returns the guest's time. Each call gives a later value than any before it, on whichever processor. */
export function now(): u64 {
  let latest = load<u64>(CLOCK_NOW);
  const reads = readsInSlice++;
  const byHost = reads < EXACT_READS || reads % SAMPLE_INTERVAL == 0 ? hostTime(latest) : 0;
  let time = max(latest + LEAST_STEP, byHost);
  if (!otherVps) {
    store<u64>(CLOCK_NOW, time);
    return time;
  }
  for (let found: u64; (found = atomic.cmpxchg<u64>(CLOCK_NOW, latest, time)) != latest; latest = found) {
    time = max(found + LEAST_STEP, byHost);
  }
  return time;
}

/** Reads the host's clock, as do the next few reads. Call between slices, and after any wait. */
export function syncClock(): u64 {
  readsInSlice = 0;
  return now();
}

/** Takes a time of the machine's, and gives that of the running partition. A child's starts when it is made, and its parent can stop it. */
@inline export function guestTime(time: u64): u64 {
  return child ? min(time, load<u64>(child, CHILD_FROZEN_AT)) - load<u64>(child, CHILD_TIME_ORIGIN) : time;
}

export function guestNow(): u64 {
  return guestTime(now());
}

export function readTsc(): u64 {
  return guestNow() + load<u64>(inPartition(TSC_OFFSET));
}

export function writeTsc(value: u64): void {
  store<u64>(inPartition(TSC_OFFSET), value - guestNow());
  publishTscPage();
}

export function referenceTime(): u64 {
  return guestNow() / REFERENCE_UNIT;
}

function pmTicks(time: u64): u32 {
  return <u32>((time / CLOCK_FREQUENCY) * PM_TIMER_FREQUENCY + ((time % CLOCK_FREQUENCY) * PM_TIMER_FREQUENCY) / CLOCK_FREQUENCY);
}

/** Reading a real PM timer takes longer than a tick. Memtest86+ takes two equal values for a dead timer, so a read waits for the next tick. */
export function readPmTimer(): u32 {
  const first = pmTicks(now());
  let ticks = first;
  while (ticks == first) ticks = pmTicks(now());
  return ticks;
}

/** Fills the page from which the guest computes reference time without an exit. */
export function publishTscPage(): void {
  const page = enabledPage(load<u64>(inPartition(TSC_PAGE)), OVERLAY_TSC);
  if (!page) return;
  const time = guestNow();
  const tsc = time + load<u64>(inPartition(TSC_OFFSET));
  // A sequence of zero would mean that the page is not valid.
  const sequence = max<u32>(load<u32>(inPartition(TSC_PAGE_SEQUENCE)) + 1, 1);
  store<u32>(inPartition(TSC_PAGE_SEQUENCE), sequence);
  store<u64>(page, 0);
  store<u64>(page, TSC_SCALE, 8);
  store<u64>(page, time / REFERENCE_UNIT - tsc / REFERENCE_UNIT, 16);
  atomic.store<u64>(page, sequence);
}
