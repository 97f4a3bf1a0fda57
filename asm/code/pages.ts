// This processor's records of the host pages that it has decoded code from, and of which bytes in them it decoded.

import { HostAddress, PAGE_OFFSET } from "../mmu/host";
import { flushTlb } from "../mmu/tlb";
import { Block } from "./blocks";
import { PAGE_INDEX, PAGE_POOL, PAGE_POOL_END } from "./layout";

const BITMAP: u32 = 24;
const CODE_PAGE_SIZE: u32 = BITMAP + 512;

/** The record of one page. A bitmap follows it in memory, with a bit for each byte that was decoded. */
@unmanaged
export class CodePage {
  /** The page's host address, or zero while the record is free. */
  host!: HostAddress;
  nextFree!: CodePage | null;
  blocks!: Block | null;
  /** The JIT's list of the regions that have code from this page. */
  regions!: u32;
  /** The size of the regions that start in it. */
  translatedBytes!: u32;
  /** The epoch in which the page last got an executable entry in a TLB. */
  epoch!: u32;
}

let poolTop: usize = PAGE_POOL;
let freePages: CodePage | null = null;
let epoch: u32 = 0;

@inline function indexOf(host: HostAddress): usize {
  return PAGE_INDEX + ((host >>> 12) << 2);
}

export function hasRoomForPages(pages: u32): bool {
  return poolTop + pages * CODE_PAGE_SIZE <= PAGE_POOL_END;
}

@inline export function findCodePage(host: HostAddress): CodePage | null {
  return load<CodePage | null>(indexOf(host));
}

/** Makes the record of a page that has none. Only `watchCodePage` in drop.ts may call it. */
export function addCodePage(host: HostAddress): CodePage {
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
  return page;
}

export function freeCodePage(page: CodePage): void {
  store<u32>(indexOf(page.host), 0);
  page.host = 0;
  page.nextFree = freePages;
  freePages = page;
}

/** Frees every record, and first tells `onFree` of its page. */
export function freeAllCodePages(onFree: (host: HostAddress) => void): void {
  for (let at: usize = PAGE_POOL; at < poolTop; at += CODE_PAGE_SIZE) {
    const page = changetype<CodePage>(at);
    if (!page.host) continue;
    onFree(page.host);
    freeCodePage(page);
  }
  poolTop = PAGE_POOL;
  freePages = null;
}

/** Starts a new epoch. It empties this processor's TLBs, so that every page that still runs is noted again. */
export function beginEpoch(): void {
  epoch++;
  flushTlb();
}

@inline export function noteExecuted(host: HostAddress): void {
  const page = findCodePage(host);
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
@inline function visitBits(page: CodePage, host: HostAddress, length: u32, set: bool): bool {
  const end = (host & PAGE_OFFSET) + length;
  for (let bit = host & PAGE_OFFSET; bit < end; bit = (bit | 63) + 1) {
    const word = changetype<usize>(page) + BITMAP + ((bit >> 6) << 3);
    const mask = (u64.MAX_VALUE >> <u64>(64 - min<u32>(end - bit, 64))) << <u64>(bit & 63);
    if (set) store<u64>(word, load<u64>(word) | mask);
    else if (load<u64>(word) & mask) return true;
  }
  return false;
}

export function markCode(page: CodePage, host: HostAddress, length: u32): void {
  visitBits(page, host, length, true);
}

/** Whether any of these bytes of one page were decoded. */
export function holdsCode(host: HostAddress, length: u32): bool {
  const page = findCodePage(host);
  return page ? visitBits(page, host, length, false) : false;
}
