// The processor's ends of the rings that it shares with the VMM.

import { RING_READ, RING_WANTS_ROOM, RING_WRITE } from "../../src/abi/ring";
import { ringDoorbell } from "./shared/doorbell";

/** How many entries have been written and not yet read. */
@inline
export function ringLength(ring: usize): u32 {
  return atomic.load<u32>(ring, RING_WRITE) - atomic.load<u32>(ring, RING_READ);
}

/** Frees the oldest entry. A writer that waits is woken at half empty, so that it writes in batches. */
export function consumeEntry(ring: usize, capacity: u32, doorbell: u32): void {
  atomic.add<u32>(ring, 1, RING_READ);
  if (!atomic.load<u32>(ring, RING_WANTS_ROOM) || ringLength(ring) > capacity / 2) return;
  atomic.store<u32>(ring, 0, RING_WANTS_ROOM);
  ringDoorbell(doorbell);
}
