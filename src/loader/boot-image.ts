import { hex, type InspectNode } from "../base/inspect.ts";
import { PAGE_SIZE } from "../base/size.ts";
import type { Platform } from "../firmware/acpi/tables.ts";
import { BIOS_AREA, buildBiosArea, LOADER_DATA_ADDRESS } from "../firmware/bios-area.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { formatRange, type MemoryRange, rangeLength } from "../memory/range.ts";
import type { ProcessorState } from "../hv/processor-state.ts";

/** A piece of guest memory. `bytes` go at its start, and the rest of it becomes zero. */
export interface BootSegment extends MemoryRange {
  readonly name: string;
  readonly bytes: Uint8Array;
}

/** How far the kernel is from the addresses that it was linked for. */
export interface KaslrOffsets {
  readonly physical: number;
  readonly virtual: number;
}

/** All that a loader decided, checked against the memory layout before any guest memory changes. */
export interface BootImage {
  /** How the guest is entered, in words. */
  readonly format: string;
  /** The segments are written in this order. */
  readonly segments: readonly BootSegment[];
  /** This range is filled with random bytes at each load, so that no two boots share a seed. */
  readonly entropy?: MemoryRange;
  /** The buffer that a compressed kernel was unpacked into. Only the segments refer to it. */
  readonly unpacked?: Uint8Array;
  /** Present if the kernel is at random addresses. Each boot then needs an image of its own. */
  readonly kaslr?: KaslrOffsets;
  readonly state: ProcessorState;
}

export function segment(name: string, start: number, bytes: Uint8Array, size = bytes.length): BootSegment {
  return { name, start, end: start + size, bytes };
}

/** What a PC's firmware leaves in memory. `loaderData` goes to `LOADER_DATA_ADDRESS`. */
export function firmwareSegments(platform: Platform, loaderData: Uint8Array = new Uint8Array()): BootSegment[] {
  return [
    // Guests read the BIOS data area, and after a reset it holds what the last one left.
    segment("BIOS data", 0, new Uint8Array(0), PAGE_SIZE),
    {
      name: "ACPI and SMBIOS",
      ...BIOS_AREA,
      // A boot is planned before the machine's files are open, and those decide its UUID.
      get bytes() {
        const area = buildBiosArea(platform);
        area.set(loaderData, LOADER_DATA_ADDRESS - BIOS_AREA.start);
        return area;
      },
    },
  ];
}

export function loadSegments(memory: GuestMemory, segments: readonly BootSegment[]): void {
  for (const { start, end, bytes } of segments) {
    memory.write(start, bytes);
    memory.fill(start + bytes.length, 0, end - start - bytes.length);
  }
}

/** Writes the image, and returns the state to start the processor in. It can be loaded again after a reset. */
export function loadBootImage(memory: GuestMemory, image: BootImage): ProcessorState {
  loadSegments(memory, image.segments);
  if (image.entropy) memory.write(image.entropy.start, crypto.getRandomValues(new Uint8Array(rangeLength(image.entropy))));
  return structuredClone(image.state);
}

/** Describes an image, and joins neighbouring segments of the same name. The result holds no reference to the image's bytes. */
export function inspectBootImage({ format, segments, kaslr, state }: BootImage) {
  const runs: { name: string; start: number; end: number }[] = [];
  for (const { name, start, end } of segments) {
    const last = runs.at(-1);
    if (last?.name === name && last.end === start) last.end = end;
    else runs.push({ name, start, end });
  }
  const offsets = kaslr && { kaslr: { physical: hex(kaslr.physical), virtual: hex(kaslr.virtual) } };
  return {
    format,
    entry: hex(state.rip),
    ...offsets,
    segments: runs.map((run) => ({ name: run.name, range: formatRange(run) })),
  } satisfies InspectNode;
}
