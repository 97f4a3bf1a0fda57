// Finds a running x86-64 Linux in guest memory, wherever KASLR has put it and whoever has loaded it. The guest takes no part.

import { GiB, MiB, PAGE_SIZE } from "../base/size.ts";
import { ascii, struct, u32 } from "../base/wire.ts";
import type { Partition } from "../hv/partition.ts";
import { pagesWithBit } from "../memory/access-bits.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { AddressSpace } from "./address-space.ts";

/** Linux maps its image, and nothing before it, somewhere in the GiB that starts here. */
export const KERNEL_WINDOW = { start: 0xffff_ffff_8000_0000n, size: GiB };
/** Where `_text` is without KASLR, in a kernel that was built with the default `CONFIG_PHYSICAL_START`. */
const USUAL_TEXT = KERNEL_WINDOW.start + BigInt(16 * MiB);
/** KASLR moves the image by multiples of this. */
const IMAGE_ALIGNMENT = 2 * MiB;
/** The map of all RAM starts at a multiple of a GiB in this range. */
const DIRECT_MAPS = { start: 0xffff_8800_0000_0000n, end: 0xffff_fe00_0000_0000n };

const BANNER = /Linux version (\d[!-~]{1,64}) \(/;
const LONGEST_BANNER = 128;

/** The start of the page in which Linux keeps a description of itself for those who read its dumps. */
const InfoNote = struct("VMCOREINFO note", { nameSize: u32, size: u32, type: u32, name: ascii(12) });
export const INFO_NAME = "VMCOREINFO";

/** The memory that the kernel's code and static data take. */
export interface KernelImage {
  /** The virtual address of `_text`. */
  readonly text: bigint;
  readonly gpa: number;
  readonly size: number;
}

function mappedImage(space: AddressSpace): KernelImage | undefined {
  let image: KernelImage | undefined;
  for (let offset = 0; offset < KERNEL_WINDOW.size; offset += IMAGE_ALIGNMENT) {
    const address = KERNEL_WINDOW.start + BigInt(offset);
    const gpa = space.kernelRoot === undefined ? undefined : space.translate(address);
    if (gpa === undefined || !space.memory.canAccess(gpa, IMAGE_ALIGNMENT)) continue;
    image ??= { text: address, gpa, size: 0 };
    // The image has holes where Linux has freed memory, and a kernel without KASLR maps its modules behind it.
    if (gpa - image.gpa === Number(address - image.text)) image = { ...image, size: gpa - image.gpa + IMAGE_ALIGNMENT };
  }
  return image;
}

/** The release that the image's banner names. An image without that banner is not Linux. */
function releaseOf(memory: GuestMemory, { gpa, size }: KernelImage): string | undefined {
  const decoder = new TextDecoder("latin1");
  for (let done = 0; done < size; done += MiB) {
    const [, release] = BANNER.exec(decoder.decode(memory.readBytes(gpa + done, Math.min(MiB + LONGEST_BANNER, size - done)))) ?? [];
    if (release) return release;
  }
  return undefined;
}

/** Whether a processor maps anything in the kernel's window. It does not in firmware, a boot loader or the kernel's decompressor. */
export function mapsKernel(space: AddressSpace): boolean {
  return mappedImage(space) !== undefined;
}

/** The addresses of a processor that maps the kernel, if any does. After a crash, the first processor may still be in the old kernel. */
export function kernelSpace({ memory, vps, bootVp, debug }: Partition): AddressSpace {
  const spaces = [...new Set([vps[debug.focus]!, ...vps])].map((vp) => new AddressSpace(memory, vp.getState()));
  return (vps.length > 1 && spaces.find(mapsKernel)) || new AddressSpace(memory, bootVp.getState());
}

/** Looks for Linux, and remembers the last answer, because searching an image for its banner takes tens of milliseconds. */
export class LinuxFinder {
  #last: { text: bigint; gpa: number; release: string | undefined } | undefined;

  find(space: AddressSpace): (KernelImage & { release: string }) | undefined {
    const image = mappedImage(space);
    if (!image) return undefined;
    if (this.#last?.text !== image.text || this.#last.gpa !== image.gpa) this.#last = { ...image, release: releaseOf(space.memory, image) };
    const { release } = this.#last;
    return release === undefined ? undefined : { ...image, release };
  }
}

/** The virtual address at which Linux maps physical address 0. */
export function findDirectMap(space: AddressSpace): bigint | undefined {
  for (let address = DIRECT_MAPS.start; address < DIRECT_MAPS.end; address += BigInt(GiB)) {
    if (space.translate(address) === 0) return address;
  }
  return undefined;
}

function* infoNotes(memory: GuestMemory): Generator<string> {
  for (const region of memory.regions) {
    const words = new Uint32Array(memory.shared, region.offset, region.length / 4);
    for (const page of pagesWithBit(memory.shared, region, "accessed")) {
      if (words[(page * PAGE_SIZE) / 4] !== INFO_NAME.length + 1) continue;
      const gpa = region.gpa + page * PAGE_SIZE;
      const { name, size } = memory.readPlain(gpa, InfoNote);
      if (name !== INFO_NAME || size > 2 * PAGE_SIZE || !memory.canAccess(gpa + InfoNote.size, size)) continue;
      yield new TextDecoder().decode(memory.readBytes(gpa + InfoNote.size, size));
    }
  }
}

/** Memory keeps the notes of earlier boots, and after kdump that of the kernel that crashed. They differ in where they put the kernel. */
function describesImage(info: string, image: KernelImage & { release: string }): boolean {
  const [, text] = /^SYMBOL\(_stext\)=([\da-f]+)$/m.exec(info) ?? [];
  const [, base] = /^NUMBER\(phys_base\)=(-?\d+)$/m.exec(info) ?? [];
  if (!text || !info.startsWith(`OSRELEASE=${image.release}\n`)) return false;
  const distance = BigInt(`0x${text}`) - image.text;
  return distance >= 0 && distance < IMAGE_ALIGNMENT && (base === undefined || BigInt(base) === physicalBase(image));
}

function physicalBase({ text, gpa }: KernelImage): bigint {
  return BigInt(gpa) - (text - KERNEL_WINDOW.start);
}

/**
 * The kernel's VMCOREINFO, which tells a reader of its dump where KASLR has put it. Linux writes that halfway through its boot, and only
 * if it is configured to. Otherwise this makes the lines that a reader cannot do without.
 */
export function coreInfo(space: AddressSpace, image: KernelImage & { release: string }): string {
  for (const info of infoNotes(space.memory)) if (describesImage(info, image)) return info;
  const root = BigInt.asUintN(64, image.text + BigInt(space.kernelRoot! - image.gpa));
  return [
    `OSRELEASE=${image.release}`,
    `PAGESIZE=${PAGE_SIZE}`,
    `SYMBOL(_stext)=${image.text.toString(16)}`,
    `SYMBOL(swapper_pg_dir)=${root.toString(16)}`,
    `NUMBER(phys_base)=${physicalBase(image)}`,
    `KERNELOFFSET=${BigInt.asUintN(64, image.text - USUAL_TEXT).toString(16)}\n`,
  ].join("\n");
}
