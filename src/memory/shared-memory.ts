import { FURTHER_SLOTS, MAX_SLOTS, NESTED_AREA } from "../abi/memory.ts";
import { AREA_SIZE } from "../abi/nested.ts";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { alignUp, formatSize } from "../base/size.ts";
import { ramBase } from "./arenas.ts";
import type { MemoryLayout } from "./layout.ts";
import { type MemoryRange, rangeLength } from "./range.ts";
import { publishRegions, type Region } from "./regions.ts";

const WASM_PAGE_SIZE = 65536;

/**
 * The one memory that all of a machine's threads share, with an arena in each of `slots` slots. It never grows, so
 * views of it stay valid. With `nested`, it ends with the state of child partitions.
 */
export function createSharedMemory(ramSize: number, slots = 1, nested = false): WebAssembly.Memory {
  if (!Number.isInteger(slots) || slots < 1 || slots > MAX_SLOTS) {
    throw new RangeError(`a memory has 1 to ${MAX_SLOTS} slots, not ${slots}`);
  }
  const ramEnd = alignUp(ramBase(slots) + ramSize, WASM_PAGE_SIZE);
  const pages = Math.ceil((ramEnd + (nested ? AREA_SIZE : 0)) / WASM_PAGE_SIZE);
  try {
    const memory = new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
    new DataView(memory.buffer).setUint32(FURTHER_SLOTS, slots - 1, true);
    if (nested) new DataView(memory.buffer).setUint32(NESTED_AREA, ramEnd, true);
    return memory;
  } catch (error) {
    const reason = errorMessage(error);
    throw new ConfigError(`cannot reserve ${formatSize(ramSize)} of guest memory: ${reason}`, { cause: error });
  }
}

export function sharedBuffer(memory: WebAssembly.Memory): SharedArrayBuffer {
  const buffer: unknown = memory.buffer;
  if (!(buffer instanceof SharedArrayBuffer)) throw new TypeError("the memory is not shared");
  return buffer;
}

/** Creates the shared memory with the layout's RAM, packed behind the last arena, as its published regions. Video memory follows. */
export function createMachineMemory(layout: MemoryLayout, slots = 1, video?: MemoryRange, nested = false): WebAssembly.Memory {
  let offset = ramBase(slots);
  const regions: Region[] = [];
  for (const range of [layout.ram, layout.hotAddRange ?? [], layout.vtl2Range ?? []].flat()) {
    regions.push({ gpa: range.start, length: rangeLength(range), offset, writable: true, executable: true });
    offset += rangeLength(range);
  }
  if (video) {
    regions.push({ gpa: video.start, length: rangeLength(video), offset, writable: true, executable: false });
    offset += rangeLength(video);
  }
  const memory = createSharedMemory(offset - ramBase(slots), slots, nested);
  publishRegions(sharedBuffer(memory), regions);
  return memory;
}
