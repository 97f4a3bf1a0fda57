// The map of an arena: the part of the shared memory that belongs to one virtual processor (VP). memory.ts says where
// the arenas lie. Both TypeScript and AssemblyScript compile the files of this folder, so they hold only integer constants.
//
// In TypeScript `ARENA` is zero, so every constant that derives from it is an offset into any VP's arena. In
// AssemblyScript the same constants are addresses, because each VP runs a copy of the module that is linked for its own
// arena. asm/tools/relocations.ts explains how.

export const ARENA = 0;
export const ARENA_SIZE = 0x0700_0000;

// The first MiB holds one set of state: all that a child partition or another trust level would need its own copy of.

/** The registers of vp.ts. They come first, because generated code names them often and small numbers are shorter. */
export const VP_BASE = ARENA + 0x10;
/** The local APIC, the SynIC and the timers of hv-vp.ts. */
export const VP_HV_BASE = ARENA + 0x1000;
// The translation buffers: one that never hits, one for supervisor accesses and one for user accesses.
// The size of each equals its offset in the arena, so one value gives both its address and its index mask.
export const EMPTY_TLB = ARENA + 0x1_0000;
export const KERNEL_TLB = ARENA + 0x2_0000;
export const USER_TLB = ARENA + 0x8_0000;

/** Where the processor's own state is parked while a child's has the arena. It is laid out as the first MiB is. */
export const SECOND_STATE = ARENA + 0x0010_0000;

/** What other threads exchange with this VP. See mailbox.ts. */
export const MAILBOX = SECOND_STATE + 0x0010_0000;
export const MAILBOX_SIZE = 0x0008_0000;
/** 512 KiB for src/hv/hypercall-trace.ts. The first u32 is zero while nothing is traced. */
export const HYPERCALL_TRACE = MAILBOX + MAILBOX_SIZE;
/** The AssemblyScript module's static data and heap. */
export const MODULE_BASE = ARENA + 0x0030_0000;
/** Decoded instructions, and the JIT's tables and buffers. They take the rest of the arena. */
export const CODE_CACHE_BASE = ARENA + 0x0100_0000;
export const CODE_CACHE_END = ARENA + ARENA_SIZE;
