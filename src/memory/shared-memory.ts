import { RAM_BASE } from "../abi/memory.ts";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { formatSize } from "../base/size.ts";
import type { MemoryLayout } from "./layout.ts";
import { rangeLength } from "./range.ts";
import { publishRegions, type Region } from "./regions.ts";

const WASM_PAGE_SIZE = 65536;

/** The one memory that all of a machine's threads share. It never grows, so views of it stay valid. */
export function createSharedMemory(ramSize: number): WebAssembly.Memory {
  const pages = Math.ceil((RAM_BASE + ramSize) / WASM_PAGE_SIZE);
  try {
    return new WebAssembly.Memory({ initial: pages, maximum: pages, shared: true });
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

/** Creates the shared memory with the layout's RAM, packed from `RAM_BASE` on, as its published regions. */
export function createMachineMemory(layout: MemoryLayout): WebAssembly.Memory {
  let offset = RAM_BASE;
  const regions: Region[] = [];
  for (const range of layout.vtl2Range ? [...layout.ram, layout.vtl2Range] : layout.ram) {
    regions.push({ gpa: range.start, length: rangeLength(range), offset, writable: true, executable: true });
    offset += rangeLength(range);
  }
  const memory = createSharedMemory(offset - RAM_BASE);
  publishRegions(sharedBuffer(memory), regions);
  return memory;
}
