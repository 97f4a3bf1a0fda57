import { PAGE_ACCESSED, PAGE_LEFT_OVER, PAGE_STATES, REGION_GPA, REGION_SIZE, REGIONS } from "../../abi/memory.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { PageStates } from "../../memory/page-states.ts";
import type { MemoryRange } from "../../memory/range.ts";

/**
 * The memory that holds the picture. A guest may move it, but only the processors' table of regions follows that. For devices and
 * snapshots, it is always at `home`.
 */
export class VideoMemory {
  readonly home: number;
  readonly size: number;
  readonly #memory: GuestMemory;
  readonly #offset: number;
  readonly #pages: PageStates;
  readonly #states: Uint8Array;
  readonly #address: BigUint64Array;

  constructor(memory: GuestMemory, { start, end }: MemoryRange) {
    const index = memory.regions.findIndex(({ gpa }) => gpa === start);
    this.home = start;
    this.size = end - start;
    this.#memory = memory;
    this.#offset = memory.regions[index]!.offset;
    this.#pages = new PageStates(memory.shared);
    this.#states = new Uint8Array(memory.shared, PAGE_STATES + this.#offset / PAGE_SIZE, this.size / PAGE_SIZE);
    this.#address = new BigUint64Array(memory.shared, REGIONS + index * REGION_SIZE + REGION_GPA, 1);
  }

  /** Where the processors find it. After a change, they still find it at the old address too, until their TLBs are flushed. */
  get address(): number {
    return Number(Atomics.load(this.#address, 0));
  }

  set address(address: number) {
    Atomics.store(this.#address, 0, BigInt(address));
  }

  /** A view for reading. Unlike a read through `GuestMemory`, it does not count as a use of the pages. */
  pixels(offset: number, length: number): Int32Array {
    this.#pages.makePresent(this.#offset + offset, length);
    return new Int32Array(this.#memory.shared, this.#offset + offset, length / Int32Array.BYTES_PER_ELEMENT);
  }

  clear(): void {
    this.#memory.fill(this.home, 0, this.size);
  }

  /**
   * Lists the pages that have been used since the last call. A processor marks a page only as it fills its TLB, so flush the TLBs before
   * reading those pages. The dirty bits are left to migration, and `PAGE_LEFT_OVER` keeps the pages in snapshots.
   */
  takeUsedPages(): number[] {
    const states = this.#states;
    const used: number[] = [];
    for (let page = 0; page < states.length; page++) {
      if ((states[page]! & PAGE_ACCESSED) === 0) continue;
      Atomics.or(states, page, PAGE_LEFT_OVER);
      Atomics.and(states, page, ~PAGE_ACCESSED);
      used.push(page);
    }
    return used;
  }
}
