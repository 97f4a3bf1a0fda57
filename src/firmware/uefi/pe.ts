// Loads PE32+ images.

import { GuestError } from "../../base/errors.ts";
import { hex } from "../../base/inspect.ts";
import { MiB, PAGE_SIZE } from "../../base/size.ts";
import { bytes, reserved, struct, u16, u32, u64, u64Number, type ValueOf } from "../../base/wire.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { EfiError, fail, Status } from "./status.ts";

const DosHeader = struct("the DOS header", { magic: u16, unused: reserved(58), peOffset: u32 });
const FileHeader = struct("the PE header", {
  magic: u32,
  machine: u16,
  sections: u16,
  unused: reserved(12),
  optionalSize: u16,
  flags: u16,
});
const OptionalHeader = struct("the optional header", {
  magic: u16,
  sizes: reserved(14),
  entry: u32,
  codeBase: reserved(4),
  base: u64,
  alignment: u32,
  versions: reserved(20),
  size: u32,
  headersSize: u32,
  checksum: u32,
  subsystem: u16,
  reserves: reserved(38),
  directories: u32,
});
const Directory = struct("a data directory", { offset: u32, size: u32 });
const Section = struct("a section header", {
  name: bytes(8),
  virtualSize: u32,
  address: u32,
  size: u32,
  offset: u32,
  rest: reserved(16),
});
const RelocationBlock = struct("a block of relocations", { page: u32, size: u32 });

const [MZ, PE, PE32_PLUS, AMD64] = [0x5a4d, 0x4550, 0x20b, 0x8664];
const MACHINES: Readonly<Record<number, string>> = { 0x14c: "32-bit x86", 0x1c2: "32-bit Arm", 0xaa64: "Arm64", 0x5064: "RISC-V" };
const RELOCATIONS_STRIPPED = 0x1;
const RELOCATION_DIRECTORY = 5;
const Relocation = { none: 0, u32: 3, u64: 10 };
export const Subsystem = { application: 10, bootDriver: 11, runtimeDriver: 12 } as const;
export const MAX_SECTIONS = 96;
export const MAX_RELOCATIONS_SIZE = 1 * MiB;
const MAX_ALIGNMENT = 16 * MiB;

/** A checked image, whose parts all lie within the file and within the image. Addresses are relative to the image's start. */
export interface PeImage {
  readonly size: number;
  readonly alignment: number;
  readonly entry: number;
  readonly subsystem: number;
  /** The address that it was linked for. */
  readonly base: bigint;
  /** Whether the image can run only at `base`. */
  readonly fixed: boolean;
  readonly parts: readonly { address: number; bytes: Uint8Array }[];
  readonly relocations: ValueOf<typeof Directory>;
}

function parse(file: Uint8Array): PeImage {
  const dos = file.length >= DosHeader.size ? DosHeader.read(file) : undefined;
  const header = dos?.magic === MZ && dos.peOffset + FileHeader.size <= file.length && FileHeader.read(file, dos.peOffset);
  if (!header || header.magic !== PE) fail("LOAD_ERROR", "it is not a PE image");
  if (header.machine !== AMD64)
    fail("UNSUPPORTED", `it is for ${MACHINES[header.machine] ?? `the machine ${hex(header.machine)}`}, not x86-64`);
  const optionalAt = dos.peOffset + FileHeader.size;
  const { magic, entry, base, alignment, size, headersSize, subsystem, directories } = OptionalHeader.read(file, optionalAt);
  if (magic !== PE32_PLUS) fail("UNSUPPORTED", "it is not PE32+");
  if (subsystem < Subsystem.application || subsystem > Subsystem.runtimeDriver)
    fail("UNSUPPORTED", "it is not an EFI application or driver");
  if (header.sections > MAX_SECTIONS) fail("LOAD_ERROR", `it has more than ${MAX_SECTIONS} sections`);
  if (entry >= size) fail("LOAD_ERROR", "its entry point is outside it");

  const part = (address: number, offset: number, length: number): PeImage["parts"][number] => {
    if (length > 0 && offset + length > file.length) fail("LOAD_ERROR", "the file is cut short");
    if (length > 0 && address + length > size) fail("LOAD_ERROR", "a section lies outside the image");
    return { address, bytes: file.subarray(offset, offset + length) };
  };
  const sections = Array.from({ length: header.sections }, (_, index) =>
    Section.read(file, optionalAt + header.optionalSize + index * Section.size),
  );
  const parts = [
    part(0, 0, headersSize),
    ...sections.map((each) => part(each.address, each.offset, Math.min(each.size, each.virtualSize || each.size))),
  ];
  const relocationsAt = OptionalHeader.size + RELOCATION_DIRECTORY * Directory.size;
  const listed = directories > RELOCATION_DIRECTORY && relocationsAt + Directory.size <= header.optionalSize;
  const relocations = listed ? Directory.read(file, optionalAt + relocationsAt) : { offset: 0, size: 0 };
  if (relocations.size > MAX_RELOCATIONS_SIZE || (relocations.size > 0 && relocations.offset + relocations.size > size)) {
    fail("LOAD_ERROR", "its relocations are too many, or lie outside it");
  }
  const honoured = alignment > PAGE_SIZE && alignment <= MAX_ALIGNMENT && alignment % PAGE_SIZE === 0;
  const fixed = (header.flags & RELOCATIONS_STRIPPED) !== 0;
  return { size, alignment: honoured ? alignment : PAGE_SIZE, entry, subsystem, base, fixed, parts, relocations };
}

export interface PeSection {
  readonly name: string;
  /** Where the section is in the loaded image. */
  readonly address: number;
  /** Where it is in the file. */
  readonly offset: number;
  /** The size of its content, without padding. */
  readonly size: number;
}

/** The sections of a file, or of a loaded image, that begins with `headers`. Anything that is not a PE image has none. */
export function sectionsOf(headers: Uint8Array): PeSection[] {
  try {
    const { magic, peOffset } = DosHeader.read(headers);
    const header = FileHeader.read(headers, peOffset);
    if (magic !== MZ || header.magic !== PE) return [];
    return Array.from({ length: Math.min(header.sections, MAX_SECTIONS) }, (_, index) => {
      const { name, address, offset, size, virtualSize } = Section.read(
        headers,
        peOffset + FileHeader.size + header.optionalSize + index * Section.size,
      );
      return { name: String.fromCharCode(...name).replace(/\0.*/s, ""), address, offset, size: Math.min(size, virtualSize || size) };
    });
  } catch (error) {
    if (error instanceof GuestError) return [];
    throw error;
  }
}

/** The command line that a unified kernel image holds, or "" for any other file. Load options would take the place of it. */
export function ownCommandLine(file: Uint8Array): string {
  const { offset = 0, size = 0 } = sectionsOf(file).find(({ name }) => name === ".cmdline") ?? {};
  return new TextDecoder()
    .decode(file.subarray(offset, offset + size))
    .replace(/\0.*/s, "")
    .trim();
}

/** Throws an `EfiError` that says what is wrong with the file. */
export function parsePe(file: Uint8Array): PeImage {
  try {
    return parse(file);
  } catch (error) {
    throw error instanceof GuestError && !(error instanceof EfiError) ? new EfiError(Status.LOAD_ERROR, error.message) : error;
  }
}

/** Applies the relocations of the image at `base`, by passing each address in it through `move`. */
export function relocate(
  memory: GuestMemory,
  base: number,
  { size, relocations }: Pick<PeImage, "size" | "relocations">,
  move: (address: bigint) => bigint,
): void {
  const table = memory.readBytes(base + relocations.offset, relocations.size);
  for (let at = 0; at + RelocationBlock.size <= table.length;) {
    const block = RelocationBlock.read(table, at);
    // Some linkers pad the table with zeros.
    if (block.size === 0) return;
    if (block.size < RelocationBlock.size || at + block.size > table.length) fail("LOAD_ERROR", "its relocations are damaged");
    for (let next = at + RelocationBlock.size; next + u16.size <= at + block.size; next += u16.size) {
      const entry = u16.get(table, next, true);
      const [kind, offset] = [entry >> 12, block.page + (entry & 0xfff)];
      if (kind === Relocation.none) continue;
      if (kind !== Relocation.u32 && kind !== Relocation.u64) fail("UNSUPPORTED", `it has a relocation of type ${kind}`);
      if (offset + (kind === Relocation.u64 ? u64Number.size : u32.size) > size) fail("LOAD_ERROR", "a relocation lies outside it");
      if (kind === Relocation.u64) memory.writeU64(base + offset, BigInt.asUintN(64, move(memory.readU64(base + offset))));
      else memory.writeU32(base + offset, Number(BigInt.asUintN(32, move(BigInt(memory.readU32(base + offset))))));
    }
    at += block.size;
  }
}

export function loadPe(memory: GuestMemory, base: number, image: PeImage): void {
  memory.fill(base, 0, image.size);
  for (const { address, bytes } of image.parts) memory.write(base + address, bytes);
  relocate(memory, base, image, (address) => address + BigInt(base) - image.base);
}
