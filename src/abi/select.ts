// Where the VMM worker's doorbells are in the shared memory.
//
// To ring source N, in this order:
//   atomic OR of 1 << (N & 31) into the i32 at SELECT_READY + (N >> 5) * 4
//   atomic OR of 1 << (N >> SELECT_GROUP_SHIFT) into the i32 at SELECT_SUMMARY
//   notify SELECT_SUMMARY, which may be skipped if the second OR found that word non-zero

import { SELECT_BASE } from "./memory";

/** An i32 with one bit for each group of sources. It is the only word that the worker waits on. */
export const SELECT_SUMMARY = SELECT_BASE;
/** One bit for each source. */
export const SELECT_READY = SELECT_BASE + 0x40;
/** Enough for every VMBus channel number and the machine's own sources. */
export const SELECT_SOURCES = 4096;
/** The paravisor's thread has doorbells of its own, laid out as these are. */
export const PARAVISOR_SUMMARY = SELECT_BASE + 0x400;
/** A u32: the connection ID, plus one, whose signals ring the paravisor's source 0 and not the VMM. */
export const PARAVISOR_CONNECTION = SELECT_BASE + 0x800;
/** A group is 128 sources. */
export const SELECT_GROUP_SHIFT = 7;
