import { GuestError } from "../../base/errors.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { discardPages } from "../../memory/discard.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { formatRange, type MemoryRange, rangeLength } from "../../memory/range.ts";
import type { PageRun } from "./protocol.ts";

function rangeOf({ first, count }: PageRun): MemoryRange {
  return { start: first * PAGE_SIZE, end: (first + count) * PAGE_SIZE };
}

/** Which pages the guest has: those that it booted with, and those added since, less those in the balloon. All figures count pages. */
export class Ledger {
  readonly initial: number;
  readonly maximum: number;
  /** How many pages the guest has accepted, from the start of the layout's range for that. */
  added = 0;
  readonly #memory: GuestMemory;
  readonly #firstAdded: number;
  /** 1 for each page in the balloon. */
  readonly #inBalloon: Uint8Array;
  #ballooned = 0;

  constructor(
    memory: GuestMemory,
    { ramSize, hotAddRange = { start: ramSize, end: ramSize } }: Pick<MemoryLayout, "ramSize" | "hotAddRange">,
  ) {
    this.#memory = memory;
    this.initial = ramSize / PAGE_SIZE;
    this.maximum = this.initial + rangeLength(hotAddRange) / PAGE_SIZE;
    this.#firstAdded = hotAddRange.start / PAGE_SIZE;
    this.#inBalloon = new Uint8Array(hotAddRange.end / PAGE_SIZE);
  }

  get ballooned(): number {
    return this.#ballooned;
  }

  get size(): number {
    return this.initial + this.added - this.#ballooned;
  }

  /** The page at which the next hot add starts. */
  get nextToAdd(): number {
    return this.#firstAdded + this.added;
  }

  isWithheld(page: number): boolean {
    return this.#inBalloon[page] === 1 || page >= this.nextToAdd;
  }

  /** Puts pages into the balloon. Throws `GuestError` unless the guest has all of them. */
  take(run: PageRun): void {
    const { first, count } = run;
    const end = first + count;
    const spansGap = this.#firstAdded > this.initial && first < this.#firstAdded && end > this.initial;
    if (end > this.nextToAdd || spansGap || this.#inBalloon.subarray(first, end).includes(1)) {
      throw new GuestError(`the guest cannot give up ${formatRange(rangeOf(run))}, which it does not have`);
    }
    this.#inBalloon.fill(1, first, end);
    this.#ballooned += count;
  }

  discard(run: PageRun): void {
    discardPages(this.#memory, rangeOf(run));
  }

  /** Lists the pages in the balloon, up to these limits. */
  runs(maxPages = Infinity, maxRuns = Infinity): PageRun[] {
    const runs: PageRun[] = [];
    for (let end = 0, left = Math.min(maxPages, this.#ballooned); left > 0 && runs.length < maxRuns;) {
      const first = this.#inBalloon.indexOf(1, end);
      for (end = first; left > 0 && this.#inBalloon[end] === 1; left--) end++;
      runs.push({ first, count: end - first });
    }
    return runs;
  }

  /** Takes what `runs` gave out of the balloon. */
  release(runs: readonly PageRun[]): void {
    for (const { first, count } of runs) {
      this.#inBalloon.fill(0, first, first + count);
      this.#ballooned -= count;
    }
  }

  /** A new boot does not know of the added pages. */
  removeAdded(): void {
    this.discard({ first: this.#firstAdded, count: this.maximum - this.initial });
    this.added = 0;
  }
}
