// The map of the one shared WebAssembly.Memory:
//
//   the arena of slot 0 | the partition's state | the arenas of further slots, if there are any | guest RAM | child partitions
//
// arena.ts divides an arena. This file has the addresses of the partition's state, which are the same for every thread.

import { ARENA_SIZE } from "./arena";

/** Eight arenas, the partition's state and 3 GiB of RAM still fit in a 32-bit memory. */
export const MAX_SLOTS = 8;

export const SHARED_BASE = ARENA_SIZE;
/** One byte of `PAGE_*` bits for each 4 KiB page of the shared memory, indexed by offset >>> 12. */
export const PAGE_STATES = SHARED_BASE;
export const PAGE_COUNT = 0x10_0000;
/** For each processor, a u32 with a bit for each 32nd of its `STALE_PAGES` that has marks. Set it after the marks. */
export const STALE_PENDING = SHARED_BASE + 0x10_0000;
export const STALE_PENDING_SIZE = 64;
/** A page's number, shifted right by this, gives its bit in `STALE_PENDING`. */
export const STALE_GROUP_SHIFT = 15;
/** A u32: the number of a page that some thread waits for, or zero. The pager sleeps on it. */
export const PAGER_REQUEST = SHARED_BASE + 0x12_0004;
/** A u32 that the pager adds to whenever it has loaded pages, or has failed. */
export const PAGER_PROGRESS = SHARED_BASE + 0x12_0008;
/** Why the pager failed, as UTF-8 up to a zero byte. Empty while it has not. */
export const PAGER_FAILURE = SHARED_BASE + 0x12_f000;
export const PAGER_FAILURE_SIZE = 512;
/** A u32: how many slots the memory has besides slot 0. It is set when the memory is made. */
export const FURTHER_SLOTS = SHARED_BASE + 0x12_0010;
/** A u32: where the state of nested.ts is, or zero if the guest may have no children. It is set when the memory is made. */
export const NESTED_AREA = SHARED_BASE + 0x12_0014;
/** A u32: how many resets have cleared the pages' marks of use. */
export const USAGE_RESETS = SHARED_BASE + 0x12_0030;
/** A u64: how many pages the guest has reported as free. */
export const REPORTED_PAGES = SHARED_BASE + 0x12_0038;
/** A u32: how many entries `REGIONS` holds. */
export const REGION_COUNT = SHARED_BASE + 0x12_0040;
/** The guest-physical ranges that are backed by the shared memory. All other addresses are MMIO. */
export const REGIONS = SHARED_BASE + 0x12_0080;
/** The doorbells of select.ts. */
export const SELECT_BASE = SHARED_BASE + 0x13_0000;
/** A byte for each page with guards, by its number modulo this size, which asm/mmu/guards.ts counts in. */
export const GUARD_IDLE_WRITES = SHARED_BASE + 0x18_0000;
export const GUARD_IDLE_WRITES_SIZE = 0x8_0000;
/** The clock, the I/O APIC, the UARTs and the other state of hv-shared.ts. */
export const HV_BASE = SHARED_BASE + 0x20_0000;
/** A u32 of `USERS_*` fields for each page of the shared memory. */
export const PAGE_USERS = SHARED_BASE + 0x30_0000;
/** For each processor, one bit for each page that another thread has written while that processor had code from it. */
export const STALE_PAGES = SHARED_BASE + 0x70_0000;
export const STALE_PAGES_SIZE = PAGE_COUNT >> 3;
/** The paravisor's rings and bounce buffers. */
export const PARAVISOR_BASE = SHARED_BASE + 0x80_0000;
export const SHARED_END = SHARED_BASE + 0x100_0000;
/** Where guest RAM starts in a memory with one slot. Each further slot moves it up by `ARENA_SIZE`. */
export const RAM_BASE = SHARED_END;

// An entry of REGIONS.
export const MAX_REGIONS = 256;
export const REGION_SIZE = 32;
/** u64: the first guest-physical address. */
export const REGION_GPA = 0;
/** u32: the length in bytes. */
export const REGION_LENGTH = 8;
/** u32: where the bytes are in the shared memory. */
export const REGION_OFFSET = 12;
/** u32: `REGION_WRITABLE` and `REGION_EXECUTABLE`. */
export const REGION_FLAGS = 16;
export const REGION_WRITABLE = 1;
export const REGION_EXECUTABLE = 2;

// The bits of a page's state. Change them with atomic operations only.
/** Written, by the processor or by a device, since the bit was last cleared. */
export const PAGE_DIRTY = 2;
/** Read or written since the bit was last cleared. */
export const PAGE_ACCESSED = 4;
/** Not loaded yet. Whoever needs the page asks the pager for it, and waits. */
export const PAGE_ABSENT = 8;
/** Written in this boot, although a snapshot or a migration has cleared `PAGE_DIRTY` since. */
export const PAGE_WAS_DIRTY = 32;
/** Used before the latest reset, which keeps the content of RAM and clears the other marks of use. */
export const PAGE_LEFT_OVER = 64;

// The fields of a page's entry in `PAGE_USERS`. The first two have a bit for each processor, by its index.
/** The processors that have decoded or translated instructions from the page. */
export const USERS_CODE = 0xff;
/** The processors that may write to the page without looking at this entry again. */
export const USERS_WRITERS_SHIFT = 8;
/** The guards of asm/mmu/guards.ts. */
export const USERS_GUARDS_SHIFT = 16;
export const USERS_GUARDS = 0xf << USERS_GUARDS_SHIFT;
/** A device may write to the page at any time, as it does to a ring. The bit is never cleared. */
export const USERS_DEVICE_SHARES = 1 << 20;
/** The bits from this one up count the writes by devices that are under way. */
export const USERS_DEVICE_WRITE = 1 << 21;
