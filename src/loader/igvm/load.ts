// Plans the boot of an IGVM file.

import { formatExactSize } from "../../base/size.ts";
import type { Platform } from "../../firmware/acpi/tables.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { formatRange, type MemoryRange, rangeLength, sortRanges } from "../../memory/range.ts";
import type { ProcessorState } from "../../hv/processor-state.ts";
import { type BootImage, type BootSegment, firmwareSegments, segment } from "../boot-image.ts";
import { headerError, IgvmError, type Indexed } from "./error.ts";
import { contains, Declarations, type Extent, isParameter, overlaps, type PlatformExtents, platformExtents } from "./extent.ts";
import type { IgvmFile, Parameter, ParameterType } from "./model.ts";
import { PageTables } from "./page-tables.ts";
import { parameterValues } from "./parameters.ts";
import { choosePlatform, initialState, PLATFORM_NAMES } from "./platform.ts";
import { type Move, offsetOf, placeRegions, shifted } from "./relocation.ts";

export interface IgvmBootOptions {
  /** The loader gives this to the guest in the command line parameter and in the device tree. */
  readonly cmdline?: string;
  /** Where the first relocatable region goes. */
  readonly base?: number;
}

const NOTHING = new Uint8Array(0);

/** Sorts ranges, and joins those that touch. */
function joined(ranges: readonly MemoryRange[]): MemoryRange[] {
  const runs: { start: number; end: number }[] = [];
  for (const { start, end } of sortRanges(ranges)) {
    const last = runs.at(-1);
    if (last && start <= last.end) last.end = Math.max(last.end, end);
    else if (start < end) runs.push({ start, end });
  }
  return runs;
}

/** Whether any of the joined `runs` shares an address with `range`. */
function touches(runs: readonly MemoryRange[], range: MemoryRange): boolean {
  let [low, high] = [0, runs.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (runs[middle]!.end <= range.start) low = middle + 1;
    else high = middle;
  }
  return low < runs.length && overlaps(runs[low]!, range);
}

function checkInRam(extents: readonly Extent[], layout: MemoryLayout): void {
  const ram = joined(layout.ram);
  const outside = extents.find((extent) => rangeLength(extent) > 0 && !ram.some((range) => contains(range, extent)));
  if (!outside) return;
  throw headerError(outside, `${formatRange(outside)} is outside the machine's ${formatExactSize(layout.ramSize)} of RAM`);
}

/** Each area's own bytes come first, and its parameters are written over them. */
function contentSegments(
  file: IgvmFile,
  { contents }: PlatformExtents,
  moves: readonly Move[],
  values: Record<ParameterType, Uint8Array>,
): BootSegment[] {
  const { areas } = Declarations.of(file);
  const inserted = new Map<number, MemoryRange>();
  const segments = contents.map((content): BootSegment => {
    const { header } = content;
    const range = shifted(content, offsetOf(moves, content));
    if (header.type === "errorRange") return { ...range, name: "error range", bytes: NOTHING };
    if (header.type === "pageData") return { ...range, name: "page data", bytes: header.data ?? NOTHING };
    inserted.set(header.area, range);
    return { ...range, name: `parameter area ${header.area}`, bytes: areas.get(header.area)!.data ?? NOTHING };
  });
  const addParameter = (place: Indexed<Parameter>, area: MemoryRange): void => {
    const { type, offset } = place.header;
    const room = rangeLength(area) - offset;
    if (values[type].length > room) {
      throw headerError(place, `its value takes ${formatExactSize(values[type].length)}, and its area has room for ${room}`);
    }
    segments.push(segment(type, area.start + offset, values[type]));
  };
  for (const [index, header] of file.headers.entries()) {
    if (isParameter(header) && inserted.has(header.area)) addParameter({ index, header }, inserted.get(header.area)!);
  }
  return segments;
}

/** Moves the registers that the regions name. Returns the page tables, if they had to change. */
function fixUp(state: ProcessorState, moves: readonly Move[], extents: PlatformExtents, fixed: readonly MemoryRange[]): BootSegment[] {
  const own = moves.filter(({ header }) => header.vpIndex === 0 && header.vtl === 0);
  for (const { header, offset } of own) {
    if (header.type !== "relocatableRegion") continue;
    if (header.flags.includes("applyRip")) state.rip = BigInt.asUintN(64, state.rip + BigInt(offset));
    if (header.flags.includes("applyGdtr")) state.gdtr.base = BigInt.asUintN(64, state.gdtr.base + BigInt(offset));
  }
  const region = own.find(({ header }) => header.type === "pageTableRegion");
  if (!region || moves.every(({ offset }) => offset === 0)) return [];
  const tables = new PageTables(region);
  for (const content of extents.contents) {
    const { header, start } = content;
    if (header.type === "pageData" && header.data && contains(region, content)) tables.bytes.set(header.data, start - region.start);
  }
  const staying = joined(fixed.concat(moves.filter(({ offset }) => offset === 0)));
  tables.relocate(state, moves, (range) => touches(staying, range));
  return [segment("page tables", region.start + region.offset, tables.bytes)];
}

/** Plans the boot of a file that `readIgvm` has checked. Throws `IgvmError` if the file cannot run on this machine. */
export function igvmImage(file: IgvmFile, machine: Platform, { cmdline = "", base }: IgvmBootOptions = {}): BootImage {
  const choice = choosePlatform(file);
  if ("needs" in choice) throw new IgvmError(`it needs ${choice.needs}, which this machine does not have`);
  const { compatibilityMask, platformType } = choice.platform;
  const extents = platformExtents(file, Declarations.of(file), compatibilityMask);
  const unmoved = [...extents.contents, ...extents.required].filter(
    (extent) => !extents.regions.some((region) => contains(region, extent)),
  );
  checkInRam(
    unmoved.sort((a, b) => a.index - b.index),
    machine.layout,
  );
  const state = initialState(file, choice.platform);

  const fixed = joined(unmoved);
  // Required memory that overlaps a region is no obstacle, because a file may well require the memory that its region is in.
  const obstacles = joined(unmoved.filter((extent) => !extents.regions.some((region) => overlaps(region, extent))));
  const firmware = firmwareSegments(machine);
  const moves = placeRegions(extents.regions, joined(machine.layout.ram), { fixed: obstacles, avoided: firmware }, base);
  const segments = contentSegments(file, extents, moves, parameterValues(machine, cmdline));
  const occupied = joined([...segments, ...moves.map((move) => shifted(move, move.offset))]);
  return {
    format: `IGVM, ${PLATFORM_NAMES[platformType as "native" | "vsm"]}`,
    segments: [...firmware.filter((part) => !touches(occupied, part)), ...segments, ...fixUp(state, moves, extents, fixed)],
    state,
  };
}
