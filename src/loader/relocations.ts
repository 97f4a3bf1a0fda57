// A kernel that is built for KASLR has a table after its ELF file, inside the bzImage's payload. The table lists every word of the
// kernel that holds a virtual address, so that a loader can move the kernel.
import type { BootSegment } from "./boot-image.ts";

/** An entry is the low half of the word's virtual address. The kernel maps physical address 0 at 0xffffffff80000000. */
const KERNEL_MAP_LOW = 0x8000_0000;

/** Each list holds physical addresses, in the kernel as it was linked. */
export interface Relocations {
  readonly wide: Uint32Array;
  /** These words hold the distance from the kernel to something that stays where it is. */
  readonly inverse: Uint32Array;
  readonly narrow: Uint32Array;
}

function segmentAt(segments: readonly BootSegment[], address: number, size: number): BootSegment | undefined {
  return segments.find(({ start, bytes }) => address >= start && address + size <= start + bytes.length);
}

/**
 * Reads the table, which has three lists that each start with a zero. Kernels that need no inverse relocations have two. Returns undefined
 * if the table has another form, or names a word outside the kernel.
 */
export function readRelocations(table: Uint8Array, segments: readonly BootSegment[]): Relocations | undefined {
  if (table.length % 4 !== 0) return undefined;
  const words = new Uint32Array(new Uint8Array(table).buffer);
  const lists: Uint32Array[] = [];
  for (let start = 0; start < words.length;) {
    if (words[start] !== 0 || lists.length === 3) return undefined;
    const next = words.indexOf(0, start + 1);
    const end = next < 0 ? words.length : next;
    lists.push(words.subarray(start + 1, end).map((word) => word - KERNEL_MAP_LOW));
    start = end;
  }
  if (lists.length < 2) return undefined;
  if (!lists.every((list, index) => list.every((address) => segmentAt(segments, address, index === 0 ? 8 : 4)))) return undefined;
  return { wide: lists[0]!, inverse: lists.length === 3 ? lists[1]! : new Uint32Array(), narrow: lists.at(-1)! };
}

/** Changes the segments' bytes, so that the kernel runs `offset` bytes higher in virtual memory. */
export function applyRelocations({ wide, inverse, narrow }: Relocations, segments: readonly BootSegment[], offset: number): void {
  for (const { start, bytes } of segments) {
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    const forEachWord = (list: Uint32Array, change: (at: number) => void): void => {
      for (const address of list) if (address >= start && address < start + bytes.length) change(address - start);
    };
    const wideOffset = BigInt(offset);
    forEachWord(wide, (at) => view.setBigUint64(at, view.getBigUint64(at, true) + wideOffset, true));
    forEachWord(inverse, (at) => view.setUint32(at, view.getUint32(at, true) - offset, true));
    forEachWord(narrow, (at) => view.setUint32(at, view.getUint32(at, true) + offset, true));
  }
}
