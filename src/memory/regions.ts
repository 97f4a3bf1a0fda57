import {
  MAX_REGIONS,
  REGION_COUNT,
  REGION_EXECUTABLE,
  REGION_FLAGS,
  REGION_GPA,
  REGION_LENGTH,
  REGION_OFFSET,
  REGION_SIZE,
  REGION_WRITABLE,
  REGIONS,
} from "../abi/memory.ts";
import { ConfigError } from "../base/errors.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { ramBase, slotCount } from "./arenas.ts";
import { findOverlap, formatRange, isPageRange } from "./range.ts";

/** Guest-physical addresses that are backed by the shared memory. */
export interface Region {
  readonly gpa: number;
  readonly length: number;
  /** Where the bytes are in the shared memory, behind the last arena. */
  readonly offset: number;
  readonly writable: boolean;
  readonly executable: boolean;
}

/** Whether a region of a machine is RAM, and not video memory. */
export function isRam({ writable, executable }: Region): boolean {
  return writable && executable;
}

function checkRegions(shared: SharedArrayBuffer, regions: readonly Region[]): void {
  if (regions.length > MAX_REGIONS) {
    throw new ConfigError(`${regions.length} memory regions are too many: the limit is ${MAX_REGIONS}`);
  }
  const ranges = regions.map(({ gpa, length, offset }) => {
    const range = { start: gpa, end: gpa + length };
    if (!isPageRange(range) || offset % PAGE_SIZE !== 0) {
      throw new ConfigError(`memory region ${formatRange(range)} is not made of whole pages`);
    }
    if (offset < ramBase(slotCount(shared)) || offset + length > shared.byteLength) {
      throw new ConfigError(`memory region ${formatRange(range)} is backed by memory outside guest RAM`);
    }
    return range;
  });
  const overlap = findOverlap(ranges);
  if (overlap) throw new ConfigError(`memory regions ${overlap.map(formatRange).join(" and ")} overlap`);
}

/** Replaces the table that the processors map addresses by. No processor may be running. */
export function publishRegions(shared: SharedArrayBuffer, regions: readonly Region[]): void {
  checkRegions(shared, regions);
  regions.forEach(({ gpa, length, offset, writable, executable }, index) => {
    const entry = new DataView(shared, REGIONS + index * REGION_SIZE, REGION_SIZE);
    entry.setBigUint64(REGION_GPA, BigInt(gpa), true);
    entry.setUint32(REGION_LENGTH, length, true);
    entry.setUint32(REGION_OFFSET, offset, true);
    entry.setUint32(REGION_FLAGS, (writable ? REGION_WRITABLE : 0) | (executable ? REGION_EXECUTABLE : 0), true);
  });
  Atomics.store(new Uint32Array(shared, REGION_COUNT, 1), 0, regions.length);
}

export function publishedRegions(shared: SharedArrayBuffer): Region[] {
  const count = Atomics.load(new Uint32Array(shared, REGION_COUNT, 1), 0);
  return Array.from({ length: count }, (_, index) => {
    const entry = new DataView(shared, REGIONS + index * REGION_SIZE, REGION_SIZE);
    const flags = entry.getUint32(REGION_FLAGS, true);
    return {
      gpa: Number(entry.getBigUint64(REGION_GPA, true)),
      length: entry.getUint32(REGION_LENGTH, true),
      offset: entry.getUint32(REGION_OFFSET, true),
      writable: (flags & REGION_WRITABLE) !== 0,
      executable: (flags & REGION_EXECUTABLE) !== 0,
    };
  });
}
