import { PAGE_ACCESSED, PAGE_CODE, PAGE_DIRTY, PAGE_STATES } from "../abi/memory.ts";
import type { InspectNode } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { publishedRegions } from "./regions.ts";

const BLOCKS = 512;
const FULL = 9;

/**
 * Summarizes the page states of RAM for drawing. RAM is cut into equal blocks, in order of address. A map has one digit for each block,
 * from 0 if none of its pages is in that state to 9 if all are.
 */
export function inspectUsage(shared: SharedArrayBuffer) {
  const regions = publishedRegions(shared).filter(({ writable }) => writable);
  const pageCount = regions.reduce((sum, { length }) => sum + length / PAGE_SIZE, 0);
  const pagesPerBlock = Math.max(1, Math.ceil(pageCount / BLOCKS));
  const states = new Uint8Array(shared, PAGE_STATES);
  const survey = (bit: number): { bytes: number; map: string } => {
    const counts = new Uint32Array(Math.ceil(pageCount / pagesPerBlock));
    let index = 0;
    for (const { offset, length } of regions) {
      for (let page = offset / PAGE_SIZE, end = page + length / PAGE_SIZE; page < end; page++, index++) {
        if (states[page]! & bit) counts[Math.floor(index / pagesPerBlock)]!++;
      }
    }
    return {
      bytes: counts.reduce((sum, count) => sum + count, 0) * PAGE_SIZE,
      map: counts.map((count) => Math.ceil((count / pagesPerBlock) * FULL)).join(""),
    };
  };
  return {
    blockSize: pagesPerBlock * PAGE_SIZE,
    accessed: () => survey(PAGE_ACCESSED),
    written: () => survey(PAGE_DIRTY),
    code: () => survey(PAGE_CODE),
  } satisfies InspectNode;
}
