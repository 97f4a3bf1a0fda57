// Lists of guest pages, as GPADLs and GPA-direct packets spell them.

import { GuestError } from "../base/errors.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { u64Number } from "../base/wire.ts";
import { PagedRange } from "../memory/paged-range.ts";
import { GpaDirectHeader, GpaRange } from "./protocol.ts";

/** Parses `count` ranges. The caller must check that their pages are guest memory. */
export function parseRanges(bytes: Uint8Array, count: number, at = 0): PagedRange[] {
  const ranges: PagedRange[] = [];
  while (ranges.length < count) {
    const { length, offset } = GpaRange.read(bytes, at);
    at += GpaRange.size;
    if (offset >= PAGE_SIZE) throw new GuestError(`a GPA range starts at offset ${offset}, past its first page`);
    const end = at + Math.ceil((offset + length) / PAGE_SIZE) * u64Number.size;
    if (end > bytes.length) throw new GuestError(`a GPA range of ${length} bytes lists too few pages`);
    const pages: number[] = [];
    for (; at < end; at += u64Number.size) pages.push(u64Number.get(bytes, at, true));
    ranges.push(new PagedRange(offset, length, pages));
  }
  return ranges;
}

function pageCount({ offset, length }: PagedRange): number {
  return Math.ceil((offset + length) / PAGE_SIZE) - Math.floor(offset / PAGE_SIZE);
}

/** Encodes the ranges at offset `at` of a new buffer, and leaves zeros before them. */
export function encodeRanges(ranges: readonly PagedRange[], at = 0): Uint8Array {
  const bytes = new Uint8Array(ranges.reduce((size, range) => size + GpaRange.size + pageCount(range) * u64Number.size, at));
  for (const range of ranges) {
    const { offset, length, pages } = range;
    GpaRange.write(bytes, { length, offset: offset % PAGE_SIZE }, at);
    at += GpaRange.size;
    for (let page = Math.floor(offset / PAGE_SIZE), end = page + pageCount(range); page < end; page++, at += u64Number.size) {
      u64Number.set(bytes, at, pages[page]!, true);
    }
  }
  return bytes;
}

/** The ranges in the extension of a GPA_DIRECT packet. */
export function parseGpaDirect(extension: Uint8Array): PagedRange[] {
  return parseRanges(extension, GpaDirectHeader.read(extension).rangeCount, GpaDirectHeader.size);
}

export function encodeGpaDirect(ranges: readonly PagedRange[]): Uint8Array {
  const bytes = encodeRanges(ranges, GpaDirectHeader.size);
  GpaDirectHeader.write(bytes, { rangeCount: ranges.length });
  return bytes;
}
