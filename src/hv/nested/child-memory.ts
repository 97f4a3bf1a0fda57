// What a parent has mapped for a child. None of the child's processors may run while it changes.
import { CHILD_LARGE_PAGES, CHILD_MAPPED_PAGES, CHILD_PRESENT_PAGES } from "../../abi/nested.ts";
import { STAGE_ACCESSED, STAGE_DIRTY, STAGE_LARGE, STAGE_MAPPED, STAGE_READABLE, STAGE_TABLE_ENTRIES } from "../../abi/second-stage.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import type { AtomicWords } from "../atomic-words.ts";
import type { SecondStage } from "../second-stage.ts";

const USE = STAGE_ACCESSED | STAGE_DIRTY;
/** For each count of pages, the bit that those have. */
const TALLIES = [
  [CHILD_MAPPED_PAGES, STAGE_MAPPED],
  [CHILD_PRESENT_PAGES, STAGE_READABLE],
  [CHILD_LARGE_PAGES, STAGE_LARGE],
] as const;

export class ChildMemory {
  readonly stage: SecondStage;
  readonly #record: AtomicWords;

  constructor(record: AtomicWords, stage: SecondStage) {
    this.#record = record;
    this.stage = stage;
  }

  /**
   * Maps pages within one 2 MiB to consecutive pages of the shared memory, or with a `hostPage` of zero, to none. A page that was mapped
   * stays accessed and dirty, or a parent that moved it would lose track of a write.
   */
  map(page: number, count: number, hostPage: number, bits: number): void {
    const leaf = this.stage.makeLeaf(page);
    for (let step = 0, index = page % STAGE_TABLE_ENTRIES; step < count; step++, index++) {
      this.#replace(leaf, index, (hostPage && hostPage + step) * PAGE_SIZE + (bits | STAGE_MAPPED | (leaf[index]! & USE)));
    }
  }

  unmap(first: number, count: number): void {
    for (let page = first, end; page < first + count; page = end) {
      end = Math.min(first + count, page - (page % STAGE_TABLE_ENTRIES) + STAGE_TABLE_ENTRIES);
      const leaf = this.stage.leafOf(page);
      for (let each = page; leaf && each < end; each++) this.#replace(leaf, each % STAGE_TABLE_ENTRIES, 0);
      this.stage.prune(page);
    }
  }

  /** Returns a page's `STAGE_ACCESSED` and `STAGE_DIRTY`, and then changes them. A page that is not mapped has neither. */
  exchangeUse(page: number, clear: number, set: number): number {
    const [leaf, index] = [this.stage.leafOf(page), page % STAGE_TABLE_ENTRIES];
    const entry = leaf?.[index];
    if (!entry) return 0;
    leaf[index] = (entry & ~clear) | set;
    return entry & USE;
  }

  clear(): void {
    this.stage.clear();
    for (const [tally] of TALLIES) this.#record.setU32(tally, 0);
  }

  #replace(leaf: Uint32Array, index: number, entry: number): void {
    const changed = leaf[index]! ^ entry;
    leaf[index] = entry;
    for (const [tally, bit] of TALLIES) if (changed & bit) this.#record.add(tally, entry & bit ? 1 : -1);
  }
}
