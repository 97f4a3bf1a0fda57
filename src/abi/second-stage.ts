// A second stage of translation, which leads from a guest's physical pages to pages of the shared memory. Fields are u32 unless marked.
//
// It is a tree of three levels. An entry of the root or of a directory is the address of the next table, or zero. An entry of a leaf
// is the address of a page plus `STAGE_*` bits. A few overlays lie on top of the tree, and hide what it maps at their addresses.

/** One entry for each GiB. */
export const STAGE_ROOT = 0;
export const STAGE_ROOT_ENTRIES = 1024;
/** Of a directory and of a leaf. */
export const STAGE_TABLE_ENTRIES = 512;
export const STAGE_TABLE_SIZE = STAGE_TABLE_ENTRIES * 4;
/** A byte for each page number modulo their count. It is zero if no overlay has ever been at such a page. */
export const STAGE_HINTS = 0x1000;
export const STAGE_HINT_COUNT = 0x400;
export const STAGE_OVERLAYS = 0x1400;
export const STAGE_OVERLAY_COUNT = 34;
export const STAGE_SIZE = 0x1700;

export const OVERLAY_SIZE = 16;
/** u64: the guest-physical address, plus one if the overlay is there. */
export const OVERLAY_ADDRESS = 0;
/** As an entry of a leaf. */
export const OVERLAY_ENTRY = 8;
// Which overlay is which. Each processor has the last two, so the next one's are two further on.
export const OVERLAY_HYPERCALL = 0;
export const OVERLAY_TSC = 1;
export const OVERLAY_MESSAGES = 2;
export const OVERLAY_EVENTS = 3;

// The first two are `REGION_WRITABLE` and `REGION_EXECUTABLE`.
export const STAGE_WRITABLE = 1;
export const STAGE_EXECUTABLE = 2;
export const STAGE_READABLE = 4;
/** Without any right, the page is one that the guest has and may not use now. */
export const STAGE_MAPPED = 8;
export const STAGE_ACCESSED = 0x10;
export const STAGE_DIRTY = 0x20;
/** It was mapped as a part of 2 MiB. */
export const STAGE_LARGE = 0x40;
export const STAGE_OVERLAY = 0x80;
