// Drops the content of pages that the guest has given up. They are filled with zeros, which snapshots and migrations leave out. That is an
// ordinary write, so the guest may use such a page again without notice, and every copy of the machine agrees on what it holds.

import { PAGE_ACCESSED, PAGE_STATES, REPORTED_PAGES } from "../abi/memory.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { pagesWithBit } from "./access-bits.ts";
import type { GuestMemory } from "./guest-memory.ts";
import { PageStates } from "./page-states.ts";
import { type MemoryRange, rangeLength } from "./range.ts";
import { isRam } from "./regions.ts";

const PAGE_WORDS = PAGE_SIZE / 4;
/** With page_poison=1, Linux fills its free pages with this, and reports corruption if they hold anything else later. */
const POISON = 0xaaaa_aaaa | 0;

/** Whether every 32-bit word of a page equals `word`. `words` starts with page 0. */
export function isFilledWith(word: number, words: Int32Array, page: number): boolean {
  for (let index = page * PAGE_WORDS, end = index + PAGE_WORDS; index < end; index += 4) {
    if ((words[index]! ^ word) | (words[index + 1]! ^ word) | (words[index + 2]! ^ word) | (words[index + 3]! ^ word)) return false;
  }
  return true;
}

/** The parts of a range that are RAM. */
function ramIn({ regions }: GuestMemory, { start, end }: MemoryRange): { gpa: number; offset: number; length: number }[] {
  return regions.filter(isRam).flatMap((region) => {
    const gpa = Math.max(start, region.gpa);
    const length = Math.min(end, region.gpa + region.length) - gpa;
    return length > 0 ? { gpa, offset: region.offset + gpa - region.gpa, length } : [];
  });
}

export function ramWithin(memory: GuestMemory, range: MemoryRange): number {
  return ramIn(memory, range).reduce((sum, { length }) => sum + length, 0);
}

function clear(memory: GuestMemory, range: MemoryRange, sparePoison: boolean): void {
  const states = new PageStates(memory.shared);
  for (const part of ramIn(memory, range)) {
    states.makePresent(part.offset, part.length);
    const words = new Int32Array(memory.shared, part.offset, part.length / 4);
    const bits = new Uint8Array(memory.shared, PAGE_STATES + part.offset / PAGE_SIZE);
    // A page that was never used is not touched, since the host would then have to provide it.
    for (const page of pagesWithBit(memory.shared, part, "accessed")) {
      if (isFilledWith(0, words, page) || (sparePoison && isFilledWith(POISON, words, page))) continue;
      // What an earlier boot left behind means nothing to this one, and clearing it must not count as this boot's use.
      if (bits[page]! & PAGE_ACCESSED) memory.fill(part.gpa + page * PAGE_SIZE, 0, PAGE_SIZE);
      else words.fill(0, page * PAGE_WORDS, (page + 1) * PAGE_WORDS);
    }
  }
}

/** For whole pages that the guest no longer has. */
export function discardPages(memory: GuestMemory, range: MemoryRange): void {
  clear(memory, range, false);
}

/** For whole pages that the guest has reported as free. It can be called on any thread. */
export function discardFreePages(memory: GuestMemory, range: MemoryRange): void {
  clear(memory, range, true);
  Atomics.add(new BigUint64Array(memory.shared, REPORTED_PAGES, 1), 0, BigInt(rangeLength(range) / PAGE_SIZE));
}

/** How many bytes the guest has reported as free in this machine's life. A page counts each time that it is reported. */
export function reportedBytes({ shared }: GuestMemory): number {
  return Number(Atomics.load(new BigUint64Array(shared, REPORTED_PAGES, 1), 0)) * PAGE_SIZE;
}
