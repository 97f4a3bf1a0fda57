import { ConfigError } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { alignDown, alignUp, formatExactSize, GiB, PAGE_SIZE } from "../base/size.ts";
import { findOverlap, formatRange, isPageRange, type MemoryRange, sortRanges, subtractRanges } from "./range.ts";

/** x86-64 has at most 52 physical address bits. */
export const ADDRESS_SPACE: MemoryRange = { start: 0, end: 2 ** 52 };

/**
 * - "mmio32": as high as it fits below 4 GiB. RAM is placed around it.
 * - "mmio64": as low as it fits above both 4 GiB and RAM.
 * - "postMmio": above everything else that is not merely reserved, so that it moves nothing.
 */
export type Placement = "mmio32" | "mmio64" | "postMmio";

export interface PlacedRange extends MemoryRange {
  readonly tag: string;
  readonly kind: "reserved" | "fixed" | "ram" | Placement;
}

interface Request {
  readonly tag: string;
  readonly kind: "ram" | Placement;
  readonly size: number;
  readonly alignment: number;
}

function highestEnd(ranges: readonly MemoryRange[]): number {
  return Math.max(0, ...ranges.map((range) => range.end));
}

function freeRanges(placed: readonly PlacedRange[], start: number, end = ADDRESS_SPACE.end): MemoryRange[] {
  return subtractRanges([{ start, end }], placed);
}

function noRoom({ tag, size, alignment }: Request): ConfigError {
  return new ConfigError(`no room in the address space for ${tag}: ${formatExactSize(size)}, aligned to ${hex(alignment)}`);
}

function placeHighest(request: Request, free: readonly MemoryRange[]): PlacedRange {
  for (const range of free.toReversed()) {
    const start = alignDown(range.end - request.size, request.alignment);
    if (start >= range.start) return { tag: request.tag, kind: request.kind, start, end: start + request.size };
  }
  throw noRoom(request);
}

function placeLowest(request: Request, free: readonly MemoryRange[]): PlacedRange {
  for (const range of free) {
    const start = alignUp(range.start, request.alignment);
    const end = start + request.size;
    if (end <= range.end) return { tag: request.tag, kind: request.kind, start, end };
  }
  throw noRoom(request);
}

function placeRam(request: Request, free: readonly MemoryRange[]): PlacedRange[] {
  const extents: PlacedRange[] = [];
  let remaining = request.size;
  for (const range of free) {
    const start = alignUp(range.start, request.alignment);
    const room = range.end - start;
    // Every extent but the last has an aligned length, so that it can be mapped with large pages.
    const length = room >= remaining ? remaining : alignDown(room, request.alignment);
    if (length <= 0) continue;
    extents.push({ tag: request.tag, kind: "ram", start, end: start + length });
    remaining -= length;
    if (remaining === 0) return extents;
  }
  throw noRoom(request);
}

/** Lays out a guest-physical address space. The same requests always give the same addresses. */
export class LayoutBuilder {
  readonly #pinned: PlacedRange[] = [];
  readonly #requests: Request[] = [];

  /** Keeps every request out of `range`, without making it a part of the layout. */
  reserve(tag: string, range: MemoryRange): this {
    return this.#pin({ tag, kind: "reserved", start: range.start, end: range.end });
  }

  fixed(tag: string, range: MemoryRange): this {
    return this.#pin({ tag, kind: "fixed", start: range.start, end: range.end });
  }

  /** Asks for one contiguous range. */
  request(tag: string, size: number, alignment: number, placement: Placement): this {
    return this.#add({ tag, kind: placement, size, alignment });
  }

  /** Asks for RAM, which may be split. Each request lies wholly above the one before it. */
  ram(tag: string, size: number, alignment: number): this {
    return this.#add({ tag, kind: "ram", size, alignment });
  }

  /** Places every request, and returns the ranges in order of address. Reserved ranges above all the others are left out. */
  allocate(): PlacedRange[] {
    const overlap = findOverlap(this.#pinned);
    if (overlap) {
      throw new ConfigError(`${overlap.map((range) => `${range.tag} (${formatRange(range)})`).join(" and ")} overlap`);
    }
    const placed = [...this.#pinned];
    const endOfRam = (): number => highestEnd(placed.filter(({ kind }) => kind === "ram"));
    const endOfLayout = (): number => highestEnd(placed.filter(({ kind }) => kind !== "reserved"));

    for (const request of this.#tightestFirst("mmio32")) {
      placed.push(placeHighest(request, freeRanges(placed, 0, 4 * GiB)));
    }
    for (const request of this.#inOrder("ram")) placed.push(...placeRam(request, freeRanges(placed, endOfRam())));
    for (const request of this.#tightestFirst("mmio64")) {
      placed.push(placeLowest(request, freeRanges(placed, Math.max(4 * GiB, endOfRam()))));
    }
    for (const request of this.#inOrder("postMmio")) {
      placed.push(placeLowest(request, freeRanges(placed, endOfLayout())));
    }
    const end = endOfLayout();
    return sortRanges(placed.filter((range) => range.start < end));
  }

  #pin(range: PlacedRange): this {
    if (!isPageRange(range) || range.end > ADDRESS_SPACE.end) {
      throw new ConfigError(`${range.tag} (${formatRange(range)}) is not a range of whole physical pages`);
    }
    this.#pinned.push(range);
    return this;
  }

  #add(request: Request): this {
    const { tag, size, alignment } = request;
    if (!isPageRange({ start: 0, end: size })) {
      throw new ConfigError(`the size of ${tag}, ${hex(size)}, is not a positive number of pages`);
    }
    if (alignment < PAGE_SIZE || 2 ** Math.round(Math.log2(alignment)) !== alignment) {
      throw new ConfigError(`the alignment of ${tag}, ${hex(alignment)}, is not a power of two of at least a page`);
    }
    this.#requests.push(request);
    return this;
  }

  #inOrder(kind: Request["kind"]): Request[] {
    return this.#requests.filter((request) => request.kind === kind);
  }

  /** Large alignments go first, and the small requests fill the holes that they leave. */
  #tightestFirst(kind: Placement): Request[] {
    return this.#inOrder(kind).toSorted((a, b) => b.alignment - a.alignment || b.size - a.size);
  }
}
