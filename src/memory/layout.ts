import { ConfigError } from "../base/errors.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import { alignUp, formatExactSize, GiB, MiB, PAGE_SIZE } from "../base/size.ts";
import { LayoutBuilder, type PlacedRange } from "./layout-builder.ts";
import { findOverlap, formatRange, isPageRange, type MemoryRange, rangeLength } from "./range.ts";

const MIN_RAM_SIZE = 128 * MiB;
export const MAX_RAM_SIZE = 3 * GiB;
const FOUR_GIB = 4 * GiB;
/** Linux adds memory in blocks of this size, and cannot extend one that it booted with. */
const HOT_ADD_ALIGNMENT = 128 * MiB;

export interface RamRange extends MemoryRange {
  /** The NUMA node. */
  readonly node: number;
}

/** The parts of an address space that are not RAM. Each list is in order of address. */
export interface LayoutGaps {
  /** By convention the low gap and then the high one. An empty range keeps a missing gap's place. */
  readonly mmio?: readonly MemoryRange[];
  readonly pciEcam?: readonly MemoryRange[];
  readonly pciMmio?: readonly MemoryRange[];
  /** Memory for VTL2 alone. It lies above everything else and does not count as RAM. */
  readonly vtl2Range?: MemoryRange;
  /** Memory that a running guest can be given. No table tells the guest of it, and it does not count as RAM. */
  readonly hotAddRange?: MemoryRange;
}

export type AddressType = "ram" | "mmio" | "pciEcam" | "pciMmio";

interface TypedRange extends MemoryRange {
  readonly type: AddressType;
}

function checkList(type: AddressType, ranges: readonly MemoryRange[]): TypedRange[] {
  return ranges.map((range, index) => {
    if (!isPageRange(range)) throw new ConfigError(`${type} range ${formatRange(range)} is not made of whole pages`);
    if (range.start < (ranges[index - 1]?.start ?? 0)) throw new ConfigError(`${type} ranges are out of order`);
    return { type, start: range.start, end: range.end };
  });
}

function occupied(ranges: readonly MemoryRange[] = []): MemoryRange[] {
  return ranges.filter((range) => rangeLength(range) !== 0);
}

function ramRanges(placed: readonly PlacedRange[], tag: string, node: number): RamRange[] {
  return placed.filter((range) => range.tag === tag).map(({ start, end }) => ({ start, end, node }));
}

/** Where a guest's RAM and MMIO are. */
export class MemoryLayout {
  readonly ram: readonly RamRange[];
  readonly mmio: readonly MemoryRange[];
  readonly pciEcam: readonly MemoryRange[];
  readonly pciMmio: readonly MemoryRange[];
  readonly vtl2Range: MemoryRange | undefined;
  readonly hotAddRange: MemoryRange | undefined;
  readonly #ranges: readonly TypedRange[];

  /** Takes ranges that are already placed, and checks them. */
  constructor(ram: readonly RamRange[], { mmio = [], pciEcam = [], pciMmio = [], vtl2Range, hotAddRange }: LayoutGaps = {}) {
    if (ram.length === 0) throw new ConfigError("a memory layout needs RAM");
    this.ram = ram;
    this.mmio = mmio;
    this.pciEcam = pciEcam;
    this.pciMmio = pciMmio;
    this.vtl2Range = vtl2Range;
    this.hotAddRange = hotAddRange;
    this.#ranges = [
      ...checkList("ram", ram),
      ...checkList("mmio", occupied(mmio)),
      ...checkList("pciEcam", pciEcam),
      ...checkList("pciMmio", pciMmio),
    ];
    const overlap = findOverlap(this.#ranges);
    if (overlap) {
      throw new ConfigError(`${overlap.map((range) => `${range.type} ${formatRange(range)}`).join(" and ")} overlap`);
    }
    if (vtl2Range && (!isPageRange(vtl2Range) || vtl2Range.start < this.endOfLayout)) {
      throw new ConfigError(`the VTL2 range ${formatRange(vtl2Range)} is not whole pages above all RAM and MMIO`);
    }
  }

  /** Fills the space around the gaps with RAM, from address 0. Several sizes make several NUMA nodes. */
  static around(ramSizes: number | readonly number[], gaps: LayoutGaps = {}): MemoryLayout {
    const sizes = [ramSizes].flat();
    const builder = new LayoutBuilder();
    for (const type of ["mmio", "pciEcam", "pciMmio"] as const) {
      for (const gap of occupied(gaps[type])) builder.fixed(type, gap);
    }
    sizes.forEach((size, node) => builder.ram(`RAM node ${node}`, size, PAGE_SIZE));
    const placed = builder.allocate();
    const ram = sizes.flatMap((_, node) => ramRanges(placed, `RAM node ${node}`, node));
    return new MemoryLayout(ram, gaps);
  }

  get ramSize(): number {
    return this.#ramWithin(0, Infinity);
  }

  get ramBelow4GiB(): number {
    return this.#ramWithin(0, FOUR_GIB);
  }

  get ramAbove4GiB(): number {
    return this.#ramWithin(FOUR_GIB, Infinity);
  }

  /** Defined only when there are exactly two MMIO gaps. */
  get ramAboveHighMmio(): number | undefined {
    const high = this.mmio.length === 2 ? this.mmio[1] : undefined;
    return high && rangeLength(high) > 0 ? this.#ramWithin(high.end, Infinity) : undefined;
  }

  get endOfRam(): number {
    return this.ram.at(-1)!.end;
  }

  get endOfRamBelow4GiB(): number | undefined {
    const last = this.ram.findLast((range) => range.start < FOUR_GIB);
    return last && Math.min(last.end, FOUR_GIB);
  }

  /** The end of RAM and of every gap. The VTL2 range is beyond it. */
  get endOfLayout(): number {
    return Math.max(...this.#ranges.map((range) => range.end));
  }

  /** What is at an address. The VTL2 range is not considered. */
  probe(address: number): AddressType | undefined {
    return this.#ranges.find(({ start, end }) => address >= start && address < end)?.type;
  }

  inspect() {
    return {
      ramSize: this.ramSize,
      ram: this.ram.map((range) => ({ range: formatRange(range), node: range.node })),
      mmio: this.mmio.map(formatRange),
      pciEcam: this.pciEcam.map(formatRange),
      pciMmio: this.pciMmio.map(formatRange),
      vtl2Range: this.vtl2Range && formatRange(this.vtl2Range),
      hotAddRange: this.hotAddRange && formatRange(this.hotAddRange),
      end: hex(this.endOfLayout),
    } satisfies InspectNode;
  }

  #ramWithin(low: number, high: number): number {
    return this.ram.reduce((sum, { start, end }) => sum + Math.max(0, Math.min(end, high) - Math.max(start, low)), 0);
  }
}

function checkRamSize(ramSize: number): void {
  const size = formatExactSize(ramSize);
  if (!(ramSize >= MIN_RAM_SIZE)) {
    throw new ConfigError(`${size} of memory is too little: the minimum is ${formatExactSize(MIN_RAM_SIZE)}`);
  }
  if (ramSize > MAX_RAM_SIZE) {
    throw new ConfigError(`${size} of memory is too much: the maximum is ${formatExactSize(MAX_RAM_SIZE)}`);
  }
  if (ramSize % PAGE_SIZE !== 0) throw new ConfigError(`memory must be a multiple of 4 KiB, not ${ramSize} bytes`);
}

/** The machine's layout: RAM from 0, room for it to grow to `maxSize`, and a Generation 2 VM's two MMIO gaps. Refuses an unusable size. */
export function machineLayout(ramSize: number, maxSize = ramSize): MemoryLayout {
  checkRamSize(ramSize);
  checkRamSize(maxSize);
  if (maxSize < ramSize) {
    throw new ConfigError(`the maximum memory, ${formatExactSize(maxSize)}, is less than the memory, ${formatExactSize(ramSize)}`);
  }
  const hotAddStart = alignUp(ramSize, HOT_ADD_ALIGNMENT);
  const hotAddRange = maxSize > ramSize ? { start: hotAddStart, end: hotAddStart + maxSize - ramSize } : undefined;
  const placed = new LayoutBuilder()
    .fixed("low MMIO", { start: FOUR_GIB - 128 * MiB, end: FOUR_GIB })
    .request("high MMIO", 512 * MiB, 2 * MiB, "mmio64")
    .ram("RAM", ramSize, 2 * MiB)
    .allocate();
  const mmio = placed.filter(({ kind }) => kind !== "ram").map(({ start, end }) => ({ start, end }));
  return new MemoryLayout(ramRanges(placed, "RAM", 0), { mmio, hotAddRange });
}
