// Chooses where relocatable regions go.

import { hex } from "../../base/inspect.ts";
import { alignUp, formatSize, PAGE_SIZE } from "../../base/size.ts";
import { formatRange, type MemoryRange, rangeLength, sortRanges } from "../../memory/range.ts";
import { headerError, IgvmError } from "./error.ts";
import { contains, overlaps, type PlatformExtents } from "./extent.ts";
import { LARGE_PAGE_SIZE } from "./protocol.ts";

type Region = PlatformExtents["regions"][number];

/** A region at the addresses that the file gives it, and how far it moves. */
export type Move = Region & { readonly offset: number };

export function shifted({ start, end }: MemoryRange, offset: number): MemoryRange {
  return { start: start + offset, end: end + offset };
}

/** How far a range moves: with its region, if it is inside one. */
export function offsetOf(moves: readonly Move[], range: MemoryRange): number {
  return moves.find((move) => contains(move, range))?.offset ?? 0;
}

/** The addresses that a region may cover, and the step by which it moves. */
function limitsOf(region: Region): MemoryRange & { step: number } {
  const { header } = region;
  if (header.type === "pageTableRegion") return { start: 0, end: Infinity, step: PAGE_SIZE };
  const [start, maximum] = [Number(header.minimumGpa), Number(header.maximumGpa)];
  // Writers differ on whether the maximum bounds the region's end or its start. Bound the end, unless the region could never fit.
  const end = start + rangeLength(region) <= maximum ? maximum : maximum + rangeLength(region);
  return { start, end, step: Number(header.alignment) };
}

class Space {
  readonly #ram: readonly MemoryRange[];
  #taken: MemoryRange[];

  constructor(ram: readonly MemoryRange[], taken: readonly MemoryRange[]) {
    this.#ram = ram;
    this.#taken = sortRanges(taken);
  }

  take(range: MemoryRange): void {
    this.#taken = sortRanges([...this.#taken, range]);
  }

  /** Why a region cannot move by `offset`, if it cannot. */
  obstacle(region: Region, offset: number): string | undefined {
    const limits = limitsOf(region);
    const target = shifted(region, offset);
    if (offset % limits.step !== 0) return `it must be aligned to ${formatSize(limits.step)}`;
    if (!contains(limits, target)) return `it must stay within ${formatRange(limits)}`;
    if (!this.#ram.some((range) => contains(range, target))) return "that is outside RAM";
    const other = this.#taken.find((range) => overlaps(range, target));
    return other && `${formatRange(other)} is in use`;
  }

  /** The offset to the lowest place where the region fits. */
  search(region: Region): number | undefined {
    const limits = limitsOf(region);
    // Page tables keep their place within a large page, so that the mapping of them can move along.
    const step = region.header.type === "pageTableRegion" ? LARGE_PAGE_SIZE : limits.step;
    const offsetFrom = (address: number): number => alignUp(address - region.start, step);
    for (const range of this.#ram) {
      // The first page stays clear, because a guest takes address 0 for "nothing".
      let offset = offsetFrom(Math.max(range.start, limits.start, PAGE_SIZE));
      for (const other of this.#taken) if (overlaps(other, shifted(region, offset))) offset = offsetFrom(other.end);
      if (this.obstacle(region, offset) === undefined) return offset;
    }
    return undefined;
  }
}

/**
 * Places the first relocatable region at `base`, if that is given. Every other region moves as far as
 * the one before it if it can, or else stays, or else goes to the lowest free place.
 */
export function placeRegions(
  regions: readonly Region[],
  ram: readonly MemoryRange[],
  taken: { readonly fixed: readonly MemoryRange[]; readonly avoided: readonly MemoryRange[] },
  base?: number,
): Move[] {
  const isTables = ({ header }: Region): number => Number(header.type === "pageTableRegion");
  const ordered = regions.toSorted((a, b) => isTables(a) - isTables(b));
  if (base !== undefined && ordered.every(isTables)) throw new IgvmError("it has no relocatable region to put at a base");
  const [space, preferred] = [new Space(ram, taken.fixed), new Space(ram, taken.fixed.concat(taken.avoided))];
  const moves: Move[] = [];
  for (const region of ordered) {
    let offset: number | undefined;
    if (base !== undefined && moves.length === 0) {
      offset = base - region.start;
      const obstacle = space.obstacle(region, offset);
      if (obstacle) throw headerError(region, `it cannot be put at ${hex(base)}: ${obstacle}`);
    }
    offset ??= [moves.at(-1)?.offset ?? 0, 0].find((candidate) => !space.obstacle(region, candidate));
    offset ??= preferred.search(region) ?? space.search(region);
    if (offset === undefined) {
      const within = isTables(region) ? "" : ` within ${formatRange(limitsOf(region))}`;
      throw headerError(region, `RAM has no room for its ${formatSize(rangeLength(region))}${within}`);
    }
    for (const each of [space, preferred]) each.take(shifted(region, offset));
    moves.push({ ...region, offset });
  }
  return moves;
}
