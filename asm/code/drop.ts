// The one interface for dropping code. It decides when a page is watched for writes, and drops the decoded blocks and
// the translations of a page that has changed.
//
// The blocks and translations belong to this processor, but `PAGE_CODE` and `STALE_PAGES` belong to the partition. No
// other file of the processor changes those two. This file treats them as its own, which is right only while no other
// processor runs code from the same pages.

import { PAGE_CODE, PAGE_STATES, STALE_PAGES, STALE_PENDING } from "../../src/abi/memory";
import { COUNT_CACHE_FLUSHES, COUNT_INVALIDATED_PAGES } from "../../src/abi/vp";
import { leaveBlock } from "../cpu/state/mode";
import { count } from "../cpu/state/registers";
import { HostAddress, markPage } from "../mmu/host";
import { shootDownWrites } from "../mmu/shootdown";
import { forgetBlocks, freeBlock } from "./blocks";
import { dropRegionsOf, forgetRegions } from "./jit/regions";
import { addCodePage, CodePage, findCodePage, freeAllCodePages, freeCodePage, holdsCode } from "./pages";

/** Starts to watch the page for writes, and returns its record. Call it before reading instructions from the page. */
export function watchCodePage(host: HostAddress): CodePage {
  const known = findCodePage(host);
  if (known) return known;
  const page = addCodePage(host);
  markPage(host, PAGE_CODE);
  shootDownWrites(page.host);
  return page;
}

function stopWatching(host: HostAddress): void {
  atomic.and<u8>(PAGE_STATES + (host >>> 12), <u8>~PAGE_CODE);
}

/** Drops the code of the page that holds a host address. */
export function dropPage(host: HostAddress): void {
  const page = findCodePage(host);
  if (!page) return;
  dropRegionsOf(page);
  let block = page.blocks;
  while (block) {
    freeBlock(block);
    block = block.nextInPage;
  }
  stopWatching(host);
  freeCodePage(page);
  count(COUNT_INVALIDATED_PAGES);
  leaveBlock();
}

/** Whether a write to these bytes of one page would change decoded code. Data beside the code does not count. */
@inline export function writeWouldDropCode(host: HostAddress, length: u32): bool {
  return holdsCode(host, length);
}

/** Call it when the processor writes these bytes of a page that has `PAGE_CODE`. */
export function codeWritten(host: HostAddress, length: u32): void {
  if (writeWouldDropCode(host, length)) dropPage(host);
}

function dropMarkedPages(): void {
  atomic.store<u32>(STALE_PENDING, 0);
  for (let word: usize = STALE_PAGES; word < <usize>STALE_PENDING; word += 8) {
    if (!load<u64>(word)) continue;
    for (let bits = atomic.xchg<u64>(word, 0); bits; bits &= bits - 1) {
      dropPage((((word - STALE_PAGES) << 3) + <u32>ctz(bits)) << 12);
    }
  }
}

/** Drops the code of the pages that devices have written. */
@inline export function dropStalePages(): void {
  if (load<u32>(STALE_PENDING)) dropMarkedPages();
}

/** Empties this processor's caches of blocks and translations. */
export function dropAllCode(): void {
  freeAllCodePages(stopWatching);
  forgetBlocks();
  forgetRegions();
  count(COUNT_CACHE_FLUSHES);
  leaveBlock();
}
