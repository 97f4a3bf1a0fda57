import { ConfigError } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { ascii, reserved, struct, u8, u16, u32, u64, u64Number } from "../base/wire.ts";
import { findOverlap, formatRange } from "../memory/range.ts";
import { type BootSegment, segment } from "./boot-image.ts";
import type { KernelFile } from "./file.ts";

const IDENTITY = { magic: ascii(4), class: u8, byteOrder: u8, padding: reserved(10), type: u16, machine: u16 };
const Identity = struct("ELF header", IDENTITY);
const COUNTS = { flags: u32, headerSize: u16, programHeaderSize: u16, programHeaderCount: u16, sectionSize: u16, sectionCount: u16 };

const ELF32 = {
  Header: struct("ELF header", { ...IDENTITY, version: u32, entry: u32, programHeaders: u32, sections: u32, ...COUNTS }),
  ProgramHeader: struct("ELF program header", {
    type: u32,
    offset: u32,
    virtual: u32,
    physical: u32,
    fileSize: u32,
    memorySize: u32,
  }),
};
const ELF64 = {
  Header: struct("ELF header", {
    ...IDENTITY,
    version: u32,
    entry: u64,
    programHeaders: u64Number,
    sections: u64,
    ...COUNTS,
  }),
  ProgramHeader: struct("ELF program header", {
    type: u32,
    flags: u32,
    offset: u64Number,
    virtual: u64,
    physical: u64Number,
    fileSize: u64Number,
    memorySize: u64Number,
  }),
};

const [CLASS_64, BIG_ENDIAN, PT_LOAD, PT_INTERP] = [2, 2, 1, 3];
const MAX_PROGRAM_HEADERS = 256;
const MACHINES: Readonly<Record<number, string>> = {
  3: "32-bit x86",
  8: "MIPS",
  20: "PowerPC",
  21: "64-bit PowerPC",
  22: "s390",
  40: "ARM",
  62: "x86-64",
  183: "ARM64",
  243: "RISC-V",
  258: "LoongArch",
};

export function isElf(bytes: Uint8Array): boolean {
  return bytes.length >= 4 && u32.get(bytes, 0, true) === 0x464c_457f;
}

/** The architecture's name, such as "x86-64". */
export function elfMachine(file: KernelFile): string {
  const bigEndian = file.read(Identity).byteOrder === BIG_ENDIAN;
  const machine = u16.get(file.bytes, Identity.offsets.machine, !bigEndian);
  return MACHINES[machine] ?? `ELF machine ${machine}`;
}

export interface ElfImage {
  /** The segments are placed at their physical addresses. */
  readonly segments: readonly BootSegment[];
  /** A physical address. */
  readonly entry: number;
}

/** `end` is where the ELF file's own data ends. Something else may follow it. */
export function readElf(file: KernelFile): ElfImage & { end: number } {
  const { Header, ProgramHeader } = file.read(Identity).class === CLASS_64 ? ELF64 : ELF32;
  const header = Header.read(file.slice(0, Header.size));
  if (header.programHeaderCount > MAX_PROGRAM_HEADERS) throw file.damaged("it has too many program headers");
  const all = Array.from({ length: header.programHeaderCount }, (_, index) =>
    ProgramHeader.read(file.slice(header.programHeaders + index * header.programHeaderSize, ProgramHeader.size)),
  );
  if (all.some(({ type }) => type === PT_INTERP)) throw new ConfigError(`${file.name} is a program, not a kernel`);
  const loads = all.filter(({ type, memorySize }) => type === PT_LOAD && memorySize > 0);
  if (loads.length === 0) throw new ConfigError(`${file.name} is an ELF file with nothing to load`);
  const segments = loads.map(({ offset, physical, fileSize, memorySize }) => {
    if (fileSize > memorySize) throw file.damaged("a segment is larger in the file than in memory");
    return segment("kernel", physical, fileSize === 0 ? new Uint8Array(0) : file.slice(offset, fileSize), memorySize);
  });
  const overlap = findOverlap(segments);
  if (overlap) throw file.damaged(`its segments ${overlap.map(formatRange).join(" and ")} overlap`);

  const sectionsEnd = Number(header.sections) + header.sectionCount * header.sectionSize;
  const end = Math.max(sectionsEnd, ...loads.map(({ offset, fileSize }) => offset + fileSize));

  // Linux gives its entry point as a physical address, and kernels that are linked high as a virtual one.
  const entry = BigInt(header.entry);
  for (const kind of ["physical", "virtual"] as const) {
    for (const load of loads) {
      const offset = entry - BigInt(load[kind]);
      if (offset >= 0 && offset < load.memorySize) return { segments, end, entry: load.physical + Number(offset) };
    }
  }
  throw file.damaged(`its entry point ${hex(entry)} is in none of its segments`);
}
