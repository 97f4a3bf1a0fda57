import type { InspectNode } from "../base/inspect.ts";
import { checkState } from "../base/saved-state.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { PagedRange } from "../memory/paged-range.ts";

interface Borrower {
  readonly count: number;
  readonly resolve: (pages: number[]) => void;
}

/** The memory that a VMBus client can name to its host, and a pool of pages in it that the client owns. */
export class DmaMemory {
  readonly memory: GuestMemory;
  readonly #free: number[];
  readonly #waiting: Borrower[] = [];
  #lendable: number;

  constructor(memory: GuestMemory, pool: { gpa: number; length: number }) {
    this.memory = memory;
    this.#lendable = pool.length / PAGE_SIZE;
    // Pages are taken from the end, so this order hands out contiguous ones.
    this.#free = Array.from({ length: this.#lendable }, (_, i) => (pool.gpa + pool.length) / PAGE_SIZE - 1 - i);
  }

  /** The most pages that one `borrow` can get. */
  get lendable(): number {
    return this.#lendable;
  }

  /** Allocates zeroed pages for long-term use, such as a ring. */
  allocate(count: number): number[] {
    if (count > this.#free.length) throw new RangeError(`the pool has ${this.#free.length} free pages, not ${count}`);
    const pages = this.#take(count);
    this.#lendable -= count;
    for (const page of pages) this.memory.fill(page * PAGE_SIZE, 0, PAGE_SIZE);
    return pages;
  }

  /** Takes over pages that were allocated before a save, as they are. */
  adopt(pages: readonly number[]): void {
    for (const page of pages) {
      const index = this.#free.lastIndexOf(page);
      checkState(index >= 0, "a ring's page");
      this.#free.splice(index, 1);
      this.#lendable--;
    }
  }

  free(pages: readonly number[]): void {
    this.#lendable += pages.length;
    this.giveBack(pages);
  }

  /** Lends pages for one transfer. Borrowers are served in order, so that small requests cannot starve a large one. */
  borrow(count: number): Promise<number[]> {
    if (count > this.#lendable) return Promise.reject(new RangeError(`the pool can lend ${this.#lendable} pages, not ${count}`));
    return new Promise((resolve) => {
      this.#waiting.push({ count, resolve });
      this.#lend();
    });
  }

  giveBack(pages: readonly number[]): void {
    for (let i = pages.length - 1; i >= 0; i--) this.#free.push(pages[i]!);
    this.#lend();
  }

  /** Returns the pages under `buffers`, or undefined if any buffer is not a view of this memory. */
  describe(buffers: readonly Uint8Array[]): PagedRange[] | undefined {
    const ranges: { offset: number; length: number; pages: number[] }[] = [];
    for (const { buffer, byteOffset, length } of buffers) {
      if (length === 0) continue;
      const region = this.memory.regions.find((each) => byteOffset >= each.offset && byteOffset + length <= each.offset + each.length);
      if (buffer !== this.memory.shared || !region) return undefined;
      const gpa = region.gpa + byteOffset - region.offset;
      const offset = gpa % PAGE_SIZE;
      let range = ranges.at(-1);
      if (!range || offset !== 0 || (range.offset + range.length) % PAGE_SIZE !== 0) {
        ranges.push((range = { offset, length: 0, pages: [] }));
      }
      range.length += length;
      for (let at = gpa - offset; at < gpa + length; at += PAGE_SIZE) range.pages.push(at / PAGE_SIZE);
    }
    return ranges.map(({ offset, length, pages }) => new PagedRange(offset, length, pages));
  }

  inspect(): InspectNode {
    return { lendablePages: this.#lendable, freePages: this.#free.length, waiting: this.#waiting.length };
  }

  #take(count: number): number[] {
    return this.#free.splice(this.#free.length - count).reverse();
  }

  #lend(): void {
    for (let next = this.#waiting[0]; next && next.count <= this.#free.length; next = this.#waiting[0]) {
      this.#waiting.shift();
      next.resolve(this.#take(next.count));
    }
  }
}
