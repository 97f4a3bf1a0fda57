import { ConfigError } from "../base/errors.ts";
import { alignDown, alignUp, formatExactSize, GiB, MiB, PAGE_SIZE } from "../base/size.ts";
import { BIOS_AREA } from "../firmware/bios-area.ts";
import type { MemoryLayout } from "../memory/layout.ts";
import { formatRange, type MemoryRange, sortRanges, subtractRanges } from "../memory/range.ts";
import { type BootSegment, segment } from "./boot-image.ts";

export const E820 = { ram: 1, reserved: 2 } as const;

export interface E820Range extends MemoryRange {
  readonly type: number;
}

export function e820Map(layout: MemoryLayout): E820Range[] {
  const ram = subtractRanges(layout.ram, [BIOS_AREA]).map((range) => ({ ...range, type: E820.ram }));
  const reserved = [BIOS_AREA, ...layout.pciEcam].map(({ start, end }) => ({ start, end, type: E820.reserved }));
  return sortRanges([...ram, ...reserved]);
}

/** Boot data goes above this, clear of what a PC keeps in its lowest pages. */
const LOWEST_DATA = 0x7000;

/** Gives out RAM for a kernel and its boot data, and collects what goes there. Every address is below 4 GiB. */
export class Placement {
  readonly segments: BootSegment[] = [];
  readonly #layout: MemoryLayout;
  #free: MemoryRange[];

  constructor(layout: MemoryLayout) {
    this.#layout = layout;
    this.#free = subtractRanges(layout.ram, [BIOS_AREA, { start: 4 * GiB, end: Infinity }]);
  }

  /** Puts a kernel where it must go. `workspace` is further memory that it uses while it starts. */
  addKernel(name: string, parts: readonly BootSegment[], workspace: readonly MemoryRange[] = []): void {
    const ranges = [...parts, ...workspace];
    const end = Math.max(...ranges.map((range) => range.end));
    if (end > this.#layout.endOfRam && end <= 4 * GiB) throw this.#tooLittle(name, end);
    const [outside] = subtractRanges(ranges, this.#free);
    if (outside) throw new ConfigError(`${name} must be loaded at ${formatRange(outside)}, which is not usable RAM`);
    this.#free = subtractRanges(this.#free, ranges);
    this.segments.push(...parts);
  }

  /** Adds whole pages at the lowest free address from `floor` on. `bytes` may be filled in afterwards. */
  addLow(name: string, bytes: Uint8Array, floor = LOWEST_DATA): number {
    return this.addWithin(name, bytes, { start: floor, end: 4 * GiB }, "low");
  }

  /** Adds whole pages as near as they fit to one end of `limits`. */
  addWithin(name: string, bytes: Uint8Array, limits: MemoryRange, side: "low" | "high"): number {
    const size = alignUp(bytes.length, PAGE_SIZE);
    for (const range of side === "low" ? this.#free : this.#free.toReversed()) {
      const lowest = alignUp(Math.max(range.start, limits.start), PAGE_SIZE);
      const highest = alignDown(Math.min(range.end, limits.end) - size, PAGE_SIZE);
      if (lowest <= highest) return this.#add(segment(name, side === "low" ? lowest : highest, bytes, size));
    }
    if (limits.start + size <= limits.end) throw this.#tooLittle(`the kernel and the ${name}`, limits.start + size);
    throw new ConfigError(`the ${name}, ${formatExactSize(size)}, is too large for this kernel`);
  }

  #add(placed: BootSegment): number {
    this.#free = subtractRanges(this.#free, [placed]);
    this.segments.push(placed);
    return placed.start;
  }

  #tooLittle(what: string, needed: number): ConfigError {
    const [have, need] = [this.#layout.ramSize, alignUp(needed, MiB)].map(formatExactSize);
    return new ConfigError(`${have} of memory is too little for ${what}: loading needs ${need}`);
  }
}
