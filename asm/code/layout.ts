// How the code caches divide their part of a processor's arena. When one of them is full, all code is dropped.

import { CODE_CACHE_BASE, CODE_CACHE_END } from "../../src/abi/arena";

const MIB: u32 = 0x10_0000;

/** For each page of the shared memory, its CodePage or zero. */
export const PAGE_INDEX: usize = CODE_CACHE_BASE;
export const PAGE_POOL: usize = PAGE_INDEX + 4 * MIB;
export const PAGE_POOL_END: usize = PAGE_POOL + 10 * MIB;
export const BLOCK_BUCKETS: usize = PAGE_POOL_END;
export const BLOCK_BUCKET_COUNT: u32 = 0x4_0000;
/** What the JIT keeps and works in. asm/code/jit divides it. */
export const JIT_MEMORY: usize = BLOCK_BUCKETS + MIB;
export const BLOCK_POOL: usize = JIT_MEMORY + 17 * MIB;
export const BLOCK_POOL_END: usize = CODE_CACHE_END;
