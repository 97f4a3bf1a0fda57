// How the JIT divides its share of the memory.

import { JIT_MEMORY } from "../layout";

const MIB: u32 = 0x10_0000;

/** For each mode that can be translated, a direct-mapped cache of entries. */
export const ENTRY_CACHES: usize = JIT_MEMORY;
export const ENTRY_CACHES_SIZE: u32 = 4 * MIB;
/** The records of regions and of their entries. */
export const REGION_POOL: usize = ENTRY_CACHES + ENTRY_CACHES_SIZE;
export const REGION_POOL_END: usize = REGION_POOL + 6 * MIB;
/** The function that is being emitted. */
export const BODY: usize = REGION_POOL_END;
export const BODY_HINTS: usize = BODY + MIB;
/** The parts of the module that is being collected. */
export const BATCH_CODE: usize = BODY_HINTS + MIB / 4;
export const BATCH_HINTS: usize = BATCH_CODE + MIB + MIB / 2;
export const BATCH_NAMES: usize = BATCH_HINTS + (7 * MIB) / 16;
export const MODULE_BYTES: usize = BATCH_NAMES + MIB / 16;
/** The graph of the region that is being translated, and its plan of memory accesses. */
export const NODES: usize = MODULE_BYTES + 2 * MIB;
export const ACCESS_PLANS: usize = NODES + MIB / 4;
// Tables that are too large for the module's static data, whose zeros would be part of its file.
/** For each slot of the hub's table, its Region. */
export const REGIONS: usize = ACCESS_PLANS + MIB / 2;
export const TROUBLES: usize = REGIONS + MIB / 8;
/** Where a call names a function of its own module, whose index is known only once all imports are. */
export const LOCAL_CALLS: usize = TROUBLES + MIB / 8;
