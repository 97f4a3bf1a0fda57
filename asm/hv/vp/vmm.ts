// The two ways to reach the VMM's thread.

import { SELECT_GROUP_SHIFT, SELECT_READY, SELECT_SUMMARY } from "../../../src/abi/select";
import {
  ATTENTION, COUNT_VMM_EXITS, DOORBELL_EXIT, EXIT_ABANDONED, EXIT_ADDRESS, EXIT_KIND, EXIT_NONE, EXIT_SIZE, EXIT_VALUE,
} from "../../../src/abi/hv";
import { endSlice } from "../../run";
import { faulted, raise, VECTOR_ABANDONED } from "../../cpu/state/fault";
import { syncClock } from "../shared/clock";
import { count } from "./counters";

/** Wakes the VMM, and does not wait for it. */
export function ringDoorbell(doorbell: u32): void {
  atomic.or<u32>(SELECT_READY + (doorbell >> 5) * 4, 1 << (doorbell & 31));
  if (!atomic.or<u32>(SELECT_SUMMARY, 1 << (doorbell >> SELECT_GROUP_SHIFT))) atomic.notify(SELECT_SUMMARY);
}

/** Waits for the VMM's answer. */
export function exitToVmm(kind: u32, address: u64, size: u32, value: u64): u64 {
  if (faulted()) return 0;
  count(COUNT_VMM_EXITS);
  store<u64>(EXIT_ADDRESS, address);
  store<u32>(EXIT_SIZE, size);
  store<u64>(EXIT_VALUE, value);
  atomic.store<u32>(EXIT_KIND, kind);
  ringDoorbell(DOORBELL_EXIT);
  while (atomic.load<u32>(EXIT_KIND) != <u32>EXIT_NONE) atomic.wait<i32>(EXIT_KIND, kind, -1);
  syncClock();
  if (load<u32>(EXIT_ABANDONED)) raise(VECTOR_ABANDONED);
  // The device may have raised an interrupt, or asked that no further instruction run.
  if (atomic.load<u32>(ATTENTION)) endSlice();
  return load<u64>(EXIT_VALUE);
}
