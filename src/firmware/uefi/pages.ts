// The memory map, and the allocation of whole pages.

import { alignDown, alignUp, formatSize, PAGE_SIZE } from "../../base/size.ts";
import type { Saved } from "./saved.ts";
import type { PageRange } from "./state_pb.ts";
import { fail } from "./status.ts";

// oxfmt-ignore
export const MEMORY_TYPES = [
  "reserved", "loaderCode", "loaderData", "bootCode", "bootData", "runtimeCode", "runtimeData", "conventional",
  "unusable", "acpiReclaim", "acpiNvs", "mmio", "mmioPorts", "palCode",
] as const;
export const MemoryType = Object.fromEntries(MEMORY_TYPES.map((name, index) => [name, index])) as Record<
  (typeof MEMORY_TYPES)[number],
  number
>;
/** Memory types from this number on are defined by vendors and loaders. */
const FIRST_PRIVATE_TYPE = 0x7000_0000;

export const MAX_PAGE_RANGES = 4096;

export type Range = Saved<PageRange>;

export interface Placement {
  /** The pages must start at exactly this address. */
  readonly at?: number;
  /** The pages must end here or lower. */
  readonly below?: number;
  readonly alignment?: number;
  readonly internal?: boolean;
}

export function checkMemoryType(type: number): void {
  if (type === MemoryType.conventional || (type >= MEMORY_TYPES.length && type < FIRST_PRIVATE_TYPE)) {
    fail("INVALID_PARAMETER", `memory of type ${type} cannot be allocated`);
  }
}

export class Pages {
  /** The ranges, in order of address. Neighbouring ranges of the same kind are merged. */
  readonly ranges: Range[];
  /** The map key, which changes whenever the map does. */
  key: number;

  constructor(ranges: Range[], key: number) {
    this.ranges = ranges;
    this.key = key;
  }

  /** Allocates the highest pages that fit, so that low memory stays free for callers that need it. */
  allocate(type: number, bytes: number, { at, below = Infinity, alignment = PAGE_SIZE, internal = false }: Placement = {}): number {
    const size = alignUp(bytes, PAGE_SIZE);
    if (size === 0) fail("INVALID_PARAMETER", "no pages were asked for");
    for (let index = this.ranges.length - 1; index >= 0; index--) {
      const range = this.ranges[index]!;
      const start = at ?? alignDown(Math.min(range.end, below) - size, alignment);
      if (range.type !== MemoryType.conventional || start < range.start || start + size > range.end || start % PAGE_SIZE !== 0) continue;
      if (this.ranges.length + 2 > MAX_PAGE_RANGES) fail("OUT_OF_RESOURCES", `the memory map is limited to ${MAX_PAGE_RANGES} ranges`);
      this.#replace(index, { start, end: start + size, type, internal });
      return start;
    }
    return at === undefined
      ? fail("OUT_OF_RESOURCES", `${formatSize(size)} of memory is not free in one piece`)
      : fail("NOT_FOUND", "the pages are not free");
  }

  free(start: number, bytes: number, internal = false): void {
    const end = start + alignUp(bytes, PAGE_SIZE);
    if (start % PAGE_SIZE !== 0 || end <= start) fail("INVALID_PARAMETER", "the range is not whole pages");
    const index = this.ranges.findIndex((range) => range.start <= start && end <= range.end);
    const range = this.ranges[index];
    if (!range || range.type === MemoryType.conventional || range.internal !== internal) fail("NOT_FOUND", "the pages were not allocated");
    const splits = range.start < start && end < range.end;
    if (splits && !internal && this.ranges.length + 2 > MAX_PAGE_RANGES)
      fail("OUT_OF_RESOURCES", `the memory map is limited to ${MAX_PAGE_RANGES} ranges`);
    this.#replace(index, { start, end, type: MemoryType.conventional, internal: false });
  }

  /** The memory map as the guest sees it. It does not tell the firmware's own allocations from the guest's. */
  map(): Range[] {
    return merge(this.ranges.map((range) => ({ ...range, internal: false })));
  }

  /** `part` lies within the range at `index`. */
  #replace(index: number, part: Range): void {
    const old = this.ranges[index]!;
    const before = this.ranges.slice(Math.max(0, index - 1), index);
    const after = this.ranges.slice(index + 1, index + 2);
    const parts = [...before, { ...old, end: part.start }, part, { ...old, start: part.end }, ...after];
    this.ranges.splice(index - before.length, before.length + 1 + after.length, ...merge(parts));
    this.key = (this.key + 1) >>> 0;
  }
}

function merge(ranges: readonly Range[]): Range[] {
  const merged: Range[] = [];
  for (const range of ranges) {
    const last = merged.at(-1);
    if (last?.end === range.start && last.type === range.type && last.internal === range.internal) last.end = range.end;
    else if (range.end > range.start) merged.push(range);
  }
  return merged;
}
