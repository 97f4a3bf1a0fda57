// The deadlines of the timers that this processor serves. Each timer keeps its own deadline in a field, and
// `NEXT_DEADLINE` is never later than the earliest of them.

import { CLOCK_NOW } from "../../../src/abi/hv-shared";
import { NEXT_DEADLINE } from "../../../src/abi/hv-vp";
import { endSlice } from "../../cpu/state/slice";
import { guestTime } from "../shared/clock";

export const NEVER: u64 = u64.MAX_VALUE;
/** A periodic timer fires no more often than this, so that the guest has time for something else. */
const LEAST_PERIOD: u64 = 100_000;

/** Makes this processor look at its timers again no later than `deadline`. */
export function wakeAt(deadline: u64): void {
  if (deadline >= load<u64>(NEXT_DEADLINE)) return;
  store<u64>(NEXT_DEADLINE, deadline);
  if (deadline <= guestTime(load<u64>(CLOCK_NOW))) endSlice();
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
