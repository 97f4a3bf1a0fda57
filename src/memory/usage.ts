// How the guest has used its RAM since it last booted.
import { PAGE_ABSENT, PAGE_ACCESSED, PAGE_DIRTY, PAGE_LEFT_OVER, PAGE_STATES, PAGE_WAS_DIRTY, USAGE_RESETS } from "../abi/memory.ts";
import type { InspectNode } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { PageStates } from "./page-states.ts";
import { isRam, publishedRegions } from "./regions.ts";

const BLOCKS = 512;
const FULL = 9;
const WRITTEN = PAGE_DIRTY | PAGE_WAS_DIRTY;

/** Starts the record afresh for a new boot. The processors must be paused, and must flush their TLBs before they run again. */
export function resetUsage(shared: SharedArrayBuffer): void {
  const states = new Uint8Array(shared, PAGE_STATES);
  const pages = new PageStates(shared);
  for (const { offset, length } of publishedRegions(shared)) {
    for (let page = offset / PAGE_SIZE; page < (offset + length) / PAGE_SIZE; page++) {
      if (!(states[page]! & (PAGE_ACCESSED | PAGE_ABSENT))) continue;
      // A processor drops its code when it hears of a write.
      if (pages.holdsCode(page)) pages.markWritten(page * PAGE_SIZE, PAGE_SIZE);
      Atomics.or(states, page, PAGE_LEFT_OVER);
      Atomics.and(states, page, ~(PAGE_ACCESSED | WRITTEN));
    }
  }
  new Uint32Array(shared, USAGE_RESETS, 1)[0]!++;
}

/** Whoever relies on the dirty bits must start over when this number changes. */
export function usageResets(shared: SharedArrayBuffer): number {
  return new Uint32Array(shared, USAGE_RESETS, 1)[0]!;
}

function pagesOfRam(shared: SharedArrayBuffer): { pageCount: number; pagesPerBlock: number } {
  const pageCount = publishedRegions(shared)
    .filter(isRam)
    .reduce((sum, { length }) => sum + length / PAGE_SIZE, 0);
  return { pageCount, pagesPerBlock: Math.max(1, Math.ceil(pageCount / BLOCKS)) };
}

/**
 * Summarizes some pages of RAM for drawing. RAM is cut into equal blocks, in order of address. The map has one digit for each block, from 0
 * if none of its pages counts to 9 if all do. `isCounted` gets a page's number in the shared memory, and its number in the guest.
 */
export function surveyRam(
  shared: SharedArrayBuffer,
  isCounted: (page: number, guestPage: number) => unknown,
): { bytes: number; map: string } {
  const { pageCount, pagesPerBlock } = pagesOfRam(shared);
  const counts = new Uint32Array(Math.ceil(pageCount / pagesPerBlock));
  let index = 0;
  for (const { gpa, offset, length } of publishedRegions(shared).filter(isRam)) {
    for (let page = 0; page < length / PAGE_SIZE; page++, index++) {
      if (isCounted(offset / PAGE_SIZE + page, gpa / PAGE_SIZE + page)) counts[Math.floor(index / pagesPerBlock)]!++;
    }
  }
  return {
    bytes: counts.reduce((sum, count) => sum + count, 0) * PAGE_SIZE,
    map: counts.map((count) => Math.ceil((count / pagesPerBlock) * FULL)).join(""),
  };
}

export function inspectUsage(shared: SharedArrayBuffer) {
  const states = new Uint8Array(shared, PAGE_STATES);
  const pages = new PageStates(shared);
  return {
    blockSize: pagesOfRam(shared).pagesPerBlock * PAGE_SIZE,
    accessed: () => surveyRam(shared, (page) => states[page]! & PAGE_ACCESSED),
    written: () => surveyRam(shared, (page) => states[page]! & WRITTEN),
    code: () => surveyRam(shared, (page) => pages.holdsCode(page)),
    inSnapshot: () => surveyRam(shared, (page) => (states[page]! & (PAGE_ABSENT | PAGE_LEFT_OVER)) === PAGE_ABSENT),
  } satisfies InspectNode;
}
