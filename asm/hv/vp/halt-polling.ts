// Waking a thread that sleeps takes as long as a device's answer often does. So after a halt that was soon over, the processor
// watches its mailbox for a while before it sleeps. An idle guest's halts are long, and so are never polled.

import { ATTENTION } from "../../../src/abi/mailbox";
import { clockMilliseconds } from "../host";

/** In nanoseconds. */
const LONGEST_POLL: u64 = 400_000;
const LOOKS_PER_READING: u32 = 64;

let pollsNext: bool = false;

/** Returns when another thread calls for attention, or when it is time to sleep, or after `longest` nanoseconds. */
export function pollWhileHalted(longest: u64): void {
  if (!pollsNext) return;
  const end = clockMilliseconds() + <f64>min(longest, LONGEST_POLL) / 1e6;
  for (let look: u32 = 1; !atomic.load<u32>(ATTENTION); look++) {
    if (look % LOOKS_PER_READING == 0 && clockMilliseconds() >= end) return;
  }
}

/** Call it when a halt has ended. If polling keeps a device's thread from its core, the halt is a long one, which stops the polling. */
export function noteHalt(nanoseconds: u64): void {
  pollsNext = nanoseconds < LONGEST_POLL;
}
