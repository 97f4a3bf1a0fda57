// The map of the one shared WebAssembly.Memory. Both TypeScript and AssemblyScript compile this
// file, so it holds nothing but integer constants.

/** The processor's registers and TLBs. Low, because generated code spells these addresses often. */
export const VP_BASE = 0x10;
/** The AssemblyScript module's data, stack and heap. */
export const MODULE_BASE = 0x0020_0000;
/** One byte of `PAGE_*` bits for each 4 KiB page of the shared memory, indexed by offset >>> 12. */
export const PAGE_STATES = 0x0100_0000;
/** One bit for each page of the shared memory that a device wrote while it had `PAGE_CODE`. */
export const STALE_PAGES = 0x0110_0000;
/** A u32 that a device sets to 1 after it sets bits in `STALE_PAGES`. */
export const STALE_PENDING = 0x0112_0000;
/** A u32: the number of a page that some thread waits for, or zero. The pager sleeps on it. */
export const PAGER_REQUEST = 0x0112_0004;
/** A u32 that the pager adds to whenever it has loaded pages, or has failed. */
export const PAGER_PROGRESS = 0x0112_0008;
/** Why the pager failed, as UTF-8 up to a zero byte. Empty while it has not. */
export const PAGER_FAILURE = 0x0112_f000;
export const PAGER_FAILURE_SIZE = 512;
/** A u32: how many entries `REGIONS` holds. */
export const REGION_COUNT = 0x0112_0040;
/** The guest-physical ranges that are backed by the shared memory. All other addresses are MMIO. */
export const REGIONS = 0x0112_0080;
/** Hypervisor state, doorbells and serial rings. */
export const HV_BASE = 0x0120_0000;
/** The paravisor's rings and bounce buffers. */
export const PARAVISOR_BASE = 0x0180_0000;
/** Decoded instructions and the JIT's tables and buffers. */
export const CODE_CACHE_BASE = 0x0200_0000;
/** Guest RAM. Everything below belongs to the machine. */
export const RAM_BASE = 0x0800_0000;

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
/** The processor has decoded or translated instructions from this page. */
export const PAGE_CODE = 1;
/** Written, by the processor or by a device, since the bit was last cleared. */
export const PAGE_DIRTY = 2;
/** Read or written since the bit was last cleared. */
export const PAGE_ACCESSED = 4;
/** Not loaded yet. Whoever needs the page asks the pager for it, and waits. */
export const PAGE_ABSENT = 8;
/** The processor's TLB may let writes go straight to this page. */
export const PAGE_WRITE_TAGGED = 16;
