// Guest time, in nanoseconds since the last reset. The TSC, the reference counter and every timer
// derive from it.

import { CLOCK_NOW, NEXT_DEADLINE, TSC_OFFSET, TSC_PAGE, TSC_PAGE_SEQUENCE } from "../../../src/abi/hv";
import { endSlice } from "../../run";
import { enabledPage } from "../guest-page";
import { clockMilliseconds } from "../host";

/** Of the TSC and of the APIC timer, in hertz. */
export const CLOCK_FREQUENCY: u64 = 1_000_000_000;
/** Nanoseconds in a unit of reference time. */
export const REFERENCE_UNIT: u64 = 100;
export const NEVER: u64 = u64.MAX_VALUE;

/** Less than a read takes, so that a guest which spins on a coarse clock cannot get ahead of it. */
const LEAST_STEP: u64 = 2;
/**
 * The host's clock costs a browser as much as hundreds of instructions. So in each slice the first reads
 * ask it, and after those only one in `SAMPLE_INTERVAL` does. The others step on from the read before.
 */
const EXACT_READS: u32 = 3;
const SAMPLE_INTERVAL: u32 = 8;
/** 2^64 / REFERENCE_UNIT, rounded up so that the page agrees with the reference counter. */
const TSC_SCALE: u64 = 0x028f_5c28_f5c2_8f5d;
/** A periodic timer fires no more often than this, so that the guest has time for something else. */
const LEAST_PERIOD: u64 = 100_000;

let readsInSlice: u32 = 0;

/** Never returns the same value twice. */
export function now(): u64 {
  let time = load<u64>(CLOCK_NOW) + LEAST_STEP;
  const reads = readsInSlice++;
  if (reads < EXACT_READS || reads % SAMPLE_INTERVAL == 0) time = max(time, <u64>(clockMilliseconds() * 1e6));
  store<u64>(CLOCK_NOW, time);
  return time;
}

/** Reads the host's clock, as do the next few reads. Call between slices, and after any wait. */
export function syncClock(): u64 {
  readsInSlice = 0;
  return now();
}

export function readTsc(): u64 {
  return now() + load<u64>(TSC_OFFSET);
}

export function writeTsc(value: u64): void {
  store<u64>(TSC_OFFSET, value - now());
  publishTscPage();
}

export function referenceTime(): u64 {
  return now() / REFERENCE_UNIT;
}

/** Fills the page from which the guest computes reference time without an exit. */
export function publishTscPage(): void {
  const page = enabledPage(load<u64>(TSC_PAGE));
  if (!page) return;
  const time = now();
  const tsc = time + load<u64>(TSC_OFFSET);
  // A sequence of zero would mean that the page is not valid.
  const sequence = max<u32>(load<u32>(TSC_PAGE_SEQUENCE) + 1, 1);
  store<u32>(TSC_PAGE_SEQUENCE, sequence);
  store<u64>(page, sequence);
  store<u64>(page, TSC_SCALE, 8);
  store<u64>(page, time / REFERENCE_UNIT - tsc / REFERENCE_UNIT, 16);
}

/** Has the timers looked at again no later than `deadline`. */
export function wakeAt(deadline: u64): void {
  if (deadline >= load<u64>(NEXT_DEADLINE)) return;
  store<u64>(NEXT_DEADLINE, deadline);
  if (deadline <= load<u64>(CLOCK_NOW)) endSlice();
}

/** Sets the deadline that is stored at `field`. */
export function arm(field: usize, deadline: u64): void {
  store<u64>(field, max<u64>(deadline, 1));
  wakeAt(deadline);
}

/** Disarms and returns the deadline at `field` if it has passed. Otherwise keeps it, and returns zero. */
export function takeExpired(field: usize, time: u64): u64 {
  const deadline = load<u64>(field);
  if (deadline > time) {
    wakeAt(deadline);
    return 0;
  }
  store<u64>(field, 0);
  return deadline;
}

/** The next tick of a periodic timer. It keeps its phase, and skips the ticks that the host slept through. */
export function nextTick(expired: u64, period: u64, time: u64): u64 {
  const earliest = period < LEAST_PERIOD ? time + LEAST_PERIOD : time;
  return expired + ((earliest - expired) / period + 1) * period;
}
