// The accessed and dirty bits of a region's pages. The processor sets a bit only as it fills its TLB, so after
// bits are cleared it must flush that before its writes are seen again.

import { PAGE_ACCESSED, PAGE_COUNT, PAGE_DIRTY, PAGE_LEFT_OVER, PAGE_STATES, PAGE_WAS_DIRTY } from "../abi/memory.ts";
import { PAGE_SIZE } from "../base/size.ts";

export type AccessKind = "accessed" | "dirty";
export type BitAction = "read" | "clear" | "set";

const TESTED = { accessed: PAGE_ACCESSED | PAGE_LEFT_OVER, dirty: PAGE_DIRTY };
/** A dirty page is always an accessed one. */
const CLEARED = { accessed: PAGE_ACCESSED | PAGE_LEFT_OVER | PAGE_DIRTY | PAGE_WAS_DIRTY, dirty: PAGE_DIRTY };
const SET = { accessed: PAGE_ACCESSED, dirty: PAGE_ACCESSED | PAGE_DIRTY };

/** Lists the pages in a range of the shared memory that have the bit, and applies `action`. Page 0 is the range's first. */
export function pagesWithBit(
  shared: SharedArrayBuffer,
  { offset, length }: { offset: number; length: number },
  kind: AccessKind,
  action: BitAction = "read",
): number[] {
  const states = new Uint8Array(shared, PAGE_STATES, PAGE_COUNT).subarray(offset / PAGE_SIZE, (offset + length) / PAGE_SIZE);
  const [tested, cleared, set] = [TESTED[kind], CLEARED[kind], SET[kind]];
  const pages: number[] = [];
  for (let page = 0; page < states.length; page++) {
    if (states[page]! & tested) {
      pages.push(page);
      if (action !== "clear") continue;
      if (kind === "dirty") Atomics.or(states, page, PAGE_WAS_DIRTY);
      Atomics.and(states, page, ~cleared);
    } else if (action === "set") {
      Atomics.or(states, page, set);
    }
  }
  return pages;
}
