// Enters a kernel by the Multiboot Specification, version 0.6.96.

import { ConfigError } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { KiB, PAGE_SIZE } from "../base/size.ts";
import { concatBytes, reserved, struct, u32, u64Number } from "../base/wire.ts";
import type { Platform } from "../firmware/acpi/tables.ts";
import { BIOS_AREA } from "../firmware/bios-area.ts";
import { rangeLength } from "../memory/range.ts";
import { type BootImage, firmwareSegments, segment } from "./boot-image.ts";
import { type ElfImage, elfMachine, isElf, readElf } from "./elf.ts";
import { flatGdt, protectedModeState } from "./entry-state.ts";
import type { KernelFile } from "./file.ts";
import { encodeCmdline } from "./linux.ts";
import { e820Map, Placement } from "./placement.ts";

const HEADER_MAGIC = 0x1bad_b002;
const BOOT_MAGIC = 0x2bad_b002n;
const SEARCH_LIMIT = 8192;
const CMDLINE_LIMIT = 16 * KiB;

const Header = struct("Multiboot header", { magic: u32, flags: u32, checksum: u32 });
const Addresses = struct("Multiboot addresses", { header: u32, start: u32, dataEnd: u32, end: u32, entry: u32 });
/** Bits 0 to 2 ask for aligned modules, memory sizes and a video mode, which a kernel must be able to do without. */
const UNKNOWN_REQUIREMENTS = 0xfff8;
const HAS_ADDRESSES = 1 << 16;

const MultibootInfo = struct("Multiboot information", {
  flags: u32,
  lowerKiB: u32,
  upperKiB: u32,
  bootDevice: u32,
  cmdline: u32,
  moduleCount: u32,
  modules: u32,
  symbols: reserved(16),
  mapLength: u32,
  map: u32,
  drives: reserved(12),
  loaderName: u32,
});
const PROVIDED = { memorySizes: 1, cmdline: 1 << 2, modules: 1 << 3, map: 1 << 6, loaderName: 1 << 9 };
const Module = struct("Multiboot module", { start: u32, end: u32, name: u32, padding: reserved(4) });
const MapEntry = struct("Multiboot map entry", { size: u32, start: u64Number, length: u64Number, type: u32 });

/** The header's offset, if the file has one. */
export function findMultibootHeader({ bytes }: KernelFile): number | undefined {
  for (let at = 0; at + Header.size <= Math.min(bytes.length, SEARCH_LIMIT); at += 4) {
    const { magic, flags, checksum } = Header.read(bytes, at);
    if (magic === HEADER_MAGIC && (magic + flags + checksum) % 2 ** 32 === 0) return at;
  }
  return undefined;
}

function readKernel(file: KernelFile, headerOffset: number): ElfImage {
  const { flags } = file.read(Header, headerOffset);
  if (flags & UNKNOWN_REQUIREMENTS) {
    throw new ConfigError(`${file.name} requires unknown Multiboot features: ${hex(flags & UNKNOWN_REQUIREMENTS)}`);
  }
  if ((flags & HAS_ADDRESSES) === 0) {
    if (!isElf(file.bytes)) throw file.damaged("it is not an ELF file, and its Multiboot header gives no addresses");
    const machine = elfMachine(file);
    if (machine !== "32-bit x86" && machine !== "x86-64") throw file.wrongArchitecture(machine);
    return readElf(file);
  }
  const { header, start, dataEnd, end, entry } = file.read(Addresses, headerOffset + Header.size);
  const offset = headerOffset - (header - start);
  const bytes = file.slice(offset, dataEnd === 0 ? file.bytes.length - offset : dataEnd - start);
  const kernel = segment("kernel", start, bytes, Math.max(bytes.length, end - start));
  if (entry < start || entry >= kernel.end) throw file.damaged(`its entry point ${hex(entry)} is outside it`);
  return { segments: [kernel], entry };
}

export function multibootImage(file: KernelFile, headerOffset: number, initrd: Uint8Array, cmdline: string, platform: Platform): BootImage {
  const kernel = readKernel(file, headerOffset);
  const placement = new Placement(platform.layout);
  placement.addKernel(file.name, kernel.segments);
  const addText = (name: string, text: string): number => placement.addLow(name, encodeCmdline(text, CMDLINE_LIMIT));

  // Kernels expect a module just after themselves, and their own name as the command line's first word.
  const modules: Uint8Array[] = [];
  if (initrd.length > 0) {
    const start = placement.addLow("module", initrd, Math.max(BIOS_AREA.end, ...kernel.segments.map(({ end }) => end)));
    modules.push(Module.encode({ start, end: start + initrd.length, name: addText("module name", "initrd") }));
  }
  const programName = file.name.replace(/^.*[/\\]/, "").replace(/\s/g, "_");
  const ranges = e820Map(platform.layout);
  const map = concatBytes(ranges.map((range) => MapEntry.encode({ ...range, size: MapEntry.size - u32.size, length: rangeLength(range) })));
  const upper = ranges.find(({ start }) => start === BIOS_AREA.end);
  const info = MultibootInfo.encode({
    flags: Object.values(PROVIDED).reduce((all, flag) => all | flag),
    lowerKiB: BIOS_AREA.start / KiB,
    upperKiB: upper ? rangeLength(upper) / KiB : 0,
    cmdline: addText("command line", cmdline === "" ? programName : `${programName} ${cmdline}`),
    moduleCount: modules.length,
    modules: modules.length === 0 ? 0 : placement.addLow("module list", concatBytes(modules)),
    mapLength: map.length,
    map: placement.addLow("memory map", map),
    loaderName: addText("loader name", "tabvisor"),
  });
  const state = {
    ...protectedModeState(placement.addLow("GDT", flatGdt(32))),
    rip: BigInt(kernel.entry),
    rax: BOOT_MAGIC,
    rbx: BigInt(placement.addLow("boot information", info)),
    rsp: BigInt(placement.addLow("stack", new Uint8Array(PAGE_SIZE)) + PAGE_SIZE),
  };
  return { format: "Multiboot", segments: [...firmwareSegments(platform), ...placement.segments], state };
}
