import { PAGE_SIZE } from "../base/size.ts";
import type { PageStates } from "./page-states.ts";

/**
 * Direct views of a guest buffer, for I/O without a copy. The guest can change the bytes at any time.
 * Whoever writes through the views calls `markWritten` afterwards, and before telling the guest.
 */
export class LockedRange {
  /** There is one view for each contiguous run of the buffer, in order. */
  readonly views: readonly Uint8Array[];
  readonly length: number;
  readonly #states: PageStates;
  #writing: boolean;

  constructor(states: PageStates, views: readonly Uint8Array[], writing: boolean) {
    this.#states = states;
    this.views = views;
    this.length = views.reduce((total, view) => total + view.length, 0);
    this.#writing = writing;
    if (writing) for (const view of views) states.beginWrite(view.byteOffset, view.length);
  }

  markWritten(): void {
    for (const { byteOffset, length } of this.views) {
      if (this.#writing) this.#states.endWrite(byteOffset, length);
      else this.#states.markWritten(byteOffset, length);
    }
    this.#writing = false;
  }
}

/** Direct views of whole pages, for a structure that is shared for long, such as a ring. */
export class LockedPages {
  /** There is one view for each page, in order. */
  readonly pages: readonly Uint8Array[];
  readonly #states: PageStates;

  constructor(states: PageStates, pages: readonly Uint8Array[]) {
    this.#states = states;
    this.pages = pages;
  }

  /** A page as words, for `Atomics`. Keep the result: each call makes a new view. */
  words(index: number): Int32Array {
    const page = this.#page(index);
    return new Int32Array(page.buffer, page.byteOffset, PAGE_SIZE / 4);
  }

  /** Call it after writing through a view of that page, and before telling the guest. */
  markWritten(index: number): void {
    this.#states.markWritten(this.#page(index).byteOffset, PAGE_SIZE);
  }

  #page(index: number): Uint8Array {
    const page = this.pages[index];
    if (!page) throw new RangeError(`no page ${index} among ${this.pages.length} locked pages`);
    return page;
  }
}
