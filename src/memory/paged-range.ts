import { GuestError } from "../base/errors.ts";
import { PAGE_SIZE } from "../base/size.ts";

/** A buffer that is scattered over guest pages: `length` bytes, from `offset` into the listed pages. */
export class PagedRange {
  readonly offset: number;
  readonly length: number;
  /** Guest page numbers. */
  readonly pages: ArrayLike<number>;

  /** Throws `GuestError` if the pages do not cover the bytes. */
  constructor(offset: number, length: number, pages: ArrayLike<number>) {
    if (!(offset >= 0 && length >= 0 && offset + length <= pages.length * PAGE_SIZE)) {
      throw new GuestError(`${length} bytes at offset ${offset} do not fit in ${pages.length} pages`);
    }
    this.offset = offset;
    this.length = length;
    this.pages = pages;
  }

  subrange(offset: number, length: number): PagedRange {
    if (!(offset >= 0 && offset + length <= this.length)) {
      throw new GuestError(`${length} bytes at offset ${offset} do not fit in a buffer of ${this.length}`);
    }
    return new PagedRange(this.offset + offset, length, this.pages);
  }

  /** Visits each physically contiguous run, in order. */
  forEachRun(visit: (gpa: number, length: number) => void): void {
    const end = this.offset + this.length;
    for (let at = this.offset; at < end;) {
      const first = Math.floor(at / PAGE_SIZE);
      let next = first + 1;
      while (next * PAGE_SIZE < end && this.pages[next] === this.pages[next - 1]! + 1) next++;
      const stop = Math.min(end, next * PAGE_SIZE);
      visit(this.pages[first]! * PAGE_SIZE + (at % PAGE_SIZE), stop - at);
      at = stop;
    }
  }
}
