// The doorbells by which any processor wakes the VMM's thread or the paravisor's.

import { SELECT_GROUP_SHIFT, SELECT_READY, SELECT_SUMMARY } from "../../../src/abi/select";

/** `summary` is the address of a set of doorbells. */
@inline export function ringInSet(summary: usize, doorbell: u32): void {
  atomic.or<u32>(summary + (SELECT_READY - SELECT_SUMMARY) + (doorbell >> 5) * 4, 1 << (doorbell & 31));
  if (!atomic.or<u32>(summary, 1 << (doorbell >> SELECT_GROUP_SHIFT))) atomic.notify(summary);
}

/** Wakes the VMM, and does not wait for it. */
export function ringDoorbell(doorbell: u32): void {
  ringInSet(SELECT_SUMMARY, doorbell);
}
