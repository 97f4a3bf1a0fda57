import { hex } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";

/** Guest-physical addresses from `start` up to, but not including, `end`. */
export interface MemoryRange {
  readonly start: number;
  readonly end: number;
}

export function rangeLength({ start, end }: MemoryRange): number {
  return end - start;
}

export function formatRange({ start, end }: MemoryRange): string {
  return `${hex(start)}-${hex(end)}`;
}

export function isPageRange({ start, end }: MemoryRange): boolean {
  return start >= 0 && start < end && Number.isSafeInteger(end) && start % PAGE_SIZE === 0 && end % PAGE_SIZE === 0;
}

export function sortRanges<T extends MemoryRange>(ranges: readonly T[]): T[] {
  return ranges.toSorted((a, b) => a.start - b.start);
}

/** The lowest two ranges that share an address, if any do. */
export function findOverlap<T extends MemoryRange>(ranges: readonly T[]): [T, T] | undefined {
  const sorted = sortRanges(ranges);
  const index = sorted.findIndex((range, at) => at > 0 && range.start < sorted[at - 1]!.end);
  return index < 0 ? undefined : [sorted[index - 1]!, sorted[index]!];
}

/** The parts of `ranges` that lie in none of `holes`, in their original order. */
export function subtractRanges(ranges: readonly MemoryRange[], holes: readonly MemoryRange[]): MemoryRange[] {
  let rest = ranges.map(({ start, end }) => ({ start, end }));
  for (const hole of holes.filter((range) => rangeLength(range) > 0)) {
    rest = rest
      .flatMap(({ start, end }) => [
        { start, end: Math.min(end, hole.start) },
        { start: Math.max(start, hole.end), end },
      ])
      .filter((range) => rangeLength(range) > 0);
  }
  return rest;
}
