// What the paravisor and the VMM share besides guest memory.

import { PARAVISOR_BASE, SHARED_END } from "../abi/memory.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { GuestMemory } from "../memory/guest-memory.ts";
import type { Region } from "../memory/regions.ts";

/** The sources of the paravisor's doorbells. The processor itself rings the first. */
export const [GUEST_SIGNALLED, HOST_SIGNALLED] = [0, 1];
/** The source among the VMM's doorbells by which the paravisor signals its host. */
export const PARAVISOR_SIGNALLED = 512;

/**
 * The address of a u32 that holds the number of the one worker that may touch the rings. An old worker may still be running, because a
 * browser does not say when a terminated worker has stopped.
 */
export const OWNER = PARAVISOR_BASE;

/** The address of a u32 that holds the index of the processor that the guest's channel interrupts. */
export const TARGET_VP = PARAVISOR_BASE + 4;

const POOL_OFFSET = PARAVISOR_BASE + PAGE_SIZE;
/** The pages for rings and bounce buffers. They have addresses only for the paravisor and its host, never for the guest. */
export const POOL = { gpa: 2 ** 40, length: SHARED_END - POOL_OFFSET } as const;

export function paravisorMemory(shared: SharedArrayBuffer, guest: readonly Region[]): GuestMemory {
  return new GuestMemory("paravisor", shared, [...guest, { ...POOL, offset: POOL_OFFSET, writable: true, executable: false }]);
}
