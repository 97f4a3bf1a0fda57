// The doorbells by which any processor wakes the VMM's thread.

import { SELECT_GROUP_SHIFT, SELECT_READY, SELECT_SUMMARY } from "../../../src/abi/select";

/** Wakes the VMM, and does not wait for it. */
export function ringDoorbell(doorbell: u32): void {
  atomic.or<u32>(SELECT_READY + (doorbell >> 5) * 4, 1 << (doorbell & 31));
  if (!atomic.or<u32>(SELECT_SUMMARY, 1 << (doorbell >> SELECT_GROUP_SHIFT))) atomic.notify(SELECT_SUMMARY);
}
