// Which bytes of guest memory have been decoded, and what to drop when they change.

import { PAGE_CODE, PAGE_STATES, STALE_PAGES, STALE_PENDING } from "../../src/abi/memory";
import { COUNT_CACHE_FLUSHES, COUNT_INVALIDATED_PAGES } from "../../src/abi/vp";
import { dropRegionsOf, forgetRegions } from "./jit/regions";
import { markPage, PAGE_OFFSET } from "../mmu/physical";
import { flushTlb, protectHostPage } from "../mmu/tlb";
import { leaveBlock } from "../cpu/state/mode";
import { count } from "../cpu/state/registers";
import { Block, forgetBlocks, freeBlock } from "./blocks";
import { PAGE_INDEX, PAGE_POOL, PAGE_POOL_END } from "./layout";

const BITMAP: u32 = 24;
const CODE_PAGE_SIZE: u32 = BITMAP + 512;

/** A bitmap follows it, with a bit for each byte that was decoded. */
@unmanaged
export class CodePage {
  /** Zero while it is free. */
  host!: u32;
  nextFree!: CodePage | null;
  blocks!: Block | null;
  /** The JIT's list of the regions that have code from this page. */
  regions!: u32;
  /** The size of the regions that start in it. */
  translatedBytes!: u32;
  /** When it was last entered in a TLB to be run. */
  epoch!: u32;
}

let poolTop: usize = PAGE_POOL;
let freePages: CodePage | null = null;
let epoch: u32 = 0;

@inline function indexOf(host: usize): usize {
  return PAGE_INDEX + ((host >>> 12) << 2);
}

export function hasRoomForPages(pages: u32): bool {
  return poolTop + pages * CODE_PAGE_SIZE <= PAGE_POOL_END;
}

/** Starts to watch the page for writes. Call it before reading instructions from it. */
export function codePageOf(host: usize): CodePage {
  const known = load<CodePage | null>(indexOf(host));
  if (known) return known;
  let page = freePages;
  if (page) {
    freePages = page.nextFree;
  } else {
    page = changetype<CodePage>(poolTop);
    poolTop += CODE_PAGE_SIZE;
  }
  memory.fill(changetype<usize>(page), 0, CODE_PAGE_SIZE);
  page.host = host & ~PAGE_OFFSET;
  page.epoch = epoch;
  store<CodePage>(indexOf(host), page);
  markPage(host, PAGE_CODE);
  protectHostPage(page.host);
  return page;
}

/** Empties the TLBs, so that every page which is still in use is noted again. */
export function beginEpoch(): void {
  epoch++;
  flushTlb();
}

@inline export function noteExecuted(host: usize): void {
  const page = load<CodePage | null>(indexOf(host));
  if (page) page.epoch = epoch;
}

/** The size of the translations of the pages that have run in this epoch or the last. */
export function recentlyUsedCode(): u32 {
  let bytes: u32 = 0;
  for (let at: usize = PAGE_POOL; at < poolTop; at += CODE_PAGE_SIZE) {
    const page = changetype<CodePage>(at);
    if (page.host && epoch - page.epoch < 2) bytes += page.translatedBytes;
  }
  return bytes;
}

/** Sets, or only tests, the bits of some bytes. */
@inline function visitBits(page: CodePage, host: usize, length: u32, set: bool): bool {
  const end = (host & PAGE_OFFSET) + length;
  for (let bit = host & PAGE_OFFSET; bit < end; bit = (bit | 63) + 1) {
    const word = changetype<usize>(page) + BITMAP + ((bit >> 6) << 3);
    const mask = (u64.MAX_VALUE >> <u64>(64 - min<u32>(end - bit, 64))) << <u64>(bit & 63);
    if (set) store<u64>(word, load<u64>(word) | mask);
    else if (load<u64>(word) & mask) return true;
  }
  return false;
}

export function markCode(page: CodePage, host: usize, length: u32): void {
  visitBits(page, host, length, true);
}

/** Whether any of these bytes of one page were decoded. */
export function holdsCode(host: usize, length: u32): bool {
  const page = load<CodePage | null>(indexOf(host));
  return page ? visitBits(page, host, length, false) : false;
}

function release(page: CodePage): void {
  atomic.and<u8>(PAGE_STATES + (page.host >>> 12), <u8>~PAGE_CODE);
  store<u32>(indexOf(page.host), 0);
  page.host = 0;
}

function invalidate(host: usize): void {
  const page = load<CodePage | null>(indexOf(host));
  if (!page) return;
  dropRegionsOf(page);
  let block = page.blocks;
  while (block) {
    freeBlock(block);
    block = block.nextInPage;
  }
  release(page);
  page.nextFree = freePages;
  freePages = page;
  count(COUNT_INVALIDATED_PAGES);
  leaveBlock();
}

/** The processor writes these bytes of a page that has PAGE_CODE. Data beside the code costs nothing more. */
export function codeWritten(host: usize, length: u32): void {
  if (holdsCode(host, length)) invalidate(host);
}

function dropMarkedPages(): void {
  atomic.store<u32>(STALE_PENDING, 0);
  for (let word: usize = STALE_PAGES; word < <usize>STALE_PENDING; word += 8) {
    if (!load<u64>(word)) continue;
    for (let bits = atomic.xchg<u64>(word, 0); bits; bits &= bits - 1) {
      invalidate((((word - STALE_PAGES) << 3) + <u32>ctz(bits)) << 12);
    }
  }
}

/** Drops the code of the pages that devices have written. */
@inline export function dropStalePages(): void {
  if (load<u32>(STALE_PENDING)) dropMarkedPages();
}

export function flushCodeCaches(): void {
  for (let at: usize = PAGE_POOL; at < poolTop; at += CODE_PAGE_SIZE) {
    const page = changetype<CodePage>(at);
    if (page.host) release(page);
  }
  poolTop = PAGE_POOL;
  freePages = null;
  forgetBlocks();
  forgetRegions();
  count(COUNT_CACHE_FLUSHES);
  leaveBlock();
}
