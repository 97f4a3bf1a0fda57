// Picks random addresses for a kernel that the host has unpacked, by the rules of the decompressor that the host has skipped.
import { alignDown, alignUp, GiB, MiB } from "../base/size.ts";
import { type MemoryRange, rangeLength, subtractRanges } from "../memory/range.ts";
import type { KaslrOffsets } from "./boot-image.ts";
import type { LinuxKernel } from "./linux-kernel.ts";
import { SetupHeader } from "./linux-protocol.ts";

/** A kernel that is built for KASLR maps itself within this much virtual memory, with pages of 2 MiB. */
const KERNEL_WINDOW = GiB;
const LARGE_PAGE = 2 * MiB;

/** A size as the kernel reads one: hexadecimal, octal or decimal, with a suffix such as M. It is 0 if there is no number. */
function kernelSize(text = ""): number {
  const [, digits = "0", suffix = ""] = /^(0x[\da-f]+|0[0-7]*|\d+)([kmgtpe])?/i.exec(text) ?? [];
  const number = /^0\d/.test(digits) ? Number.parseInt(digits, 8) : Number(digits);
  return number * 1024 ** (suffix ? "kmgtpe".indexOf(suffix.toLowerCase()) + 1 : 0);
}

/** The parameters before "--", which starts those of init. */
function parametersOf(cmdline: string): [name: string, value: string][] {
  const words = (cmdline.match(/(?:[^\s"]|"[^"]*"?)+/g) ?? []).map((word) => word.replaceAll('"', ""));
  return words.slice(0, words.includes("--") ? words.indexOf("--") : undefined).map((word) => {
    const [name = "", ...value] = word.split("=");
    return [name, value.join("=")];
  });
}

/** What is left of `free` once the command line has limited memory, reserved parts of it, and asked for pages of 1 GiB. */
function usableMemory(free: readonly MemoryRange[], cmdline: string): MemoryRange[] {
  const taken: MemoryRange[] = [];
  /** After memmap=exactmap, the only RAM is what the command line lists. */
  let listed: MemoryRange[] | undefined;
  let [hugePageSize, hugePages] = [0, 0];
  for (const [name, value] of parametersOf(cmdline)) {
    if (name === "mem" && kernelSize(value) > 0) taken.push({ start: kernelSize(value), end: Infinity });
    if (name === "hugepagesz" || name === "default_hugepagesz") hugePageSize = kernelSize(value);
    if (name === "hugepages" && hugePageSize === GiB) hugePages = kernelSize(value);
    for (const item of name === "memmap" ? value.split(",") : []) {
      const [length, kind, address] = item.split(/([@#$!%])/);
      const range = { start: kernelSize(address), end: kernelSize(address) + kernelSize(length) };
      if (item === "exactmap") listed = [];
      else if (rangeLength(range) === 0) continue;
      else if (kind === "@") listed?.push(range);
      else taken.push(kind ? range : { start: range.end, end: Infinity });
    }
  }
  const usable = subtractRanges(free, [...taken, ...(listed ? subtractRanges(free, listed) : [])]);
  const wholePages = usable.flatMap((range) => slotsIn(range, GiB, GiB)).slice(0, hugePages);
  return subtractRanges(
    usable,
    wholePages.map((start) => ({ start, end: start + GiB })),
  );
}

function slotsIn({ start, end }: MemoryRange, size: number, alignment: number): number[] {
  const [first, last] = [alignUp(start, alignment), alignDown(end - size, alignment)];
  return end - start < size ? [] : Array.from({ length: (last - first) / alignment + 1 }, (_, index) => first + index * alignment);
}

/**
 * Chooses the offsets within `free`, the RAM that holds nothing but the kernel. Returns undefined if the kernel cannot move, or if the
 * command line has `nokaslr`.
 */
export function chooseOffsets(
  { extent, setupHeader, relocations }: LinuxKernel,
  cmdline: string,
  free: readonly MemoryRange[],
): KaslrOffsets | undefined {
  const { relocatable, kernelAlignment } = SetupHeader.read(setupHeader);
  if (!relocations || !relocatable || extent.start % LARGE_PAGE !== 0 || cmdline.split(/\s+/).includes("nokaslr")) return undefined;
  const alignment = alignUp(Math.max(kernelAlignment, 1), LARGE_PAGE);
  const size = alignUp(rangeLength(extent), LARGE_PAGE);
  // A kernel never goes below the address that it was linked for, and stays there if there is no room above.
  const pick = (ranges: readonly MemoryRange[]): number => {
    const slots = subtractRanges(ranges, [{ start: 0, end: extent.start }]).flatMap((range) => slotsIn(range, size, alignment));
    return slots.length === 0 ? 0 : slots[crypto.getRandomValues(new Uint32Array(1))[0]! % slots.length]! - extent.start;
  };
  return { physical: pick(usableMemory(free, cmdline)), virtual: pick([{ start: 0, end: KERNEL_WINDOW }]) };
}
