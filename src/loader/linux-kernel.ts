// Turns a bzImage or a vmlinux into the pieces that go in memory.

import { ConfigError, errorMessage } from "../base/errors.ts";
import { hex } from "../base/inspect.ts";
import { GiB, MiB } from "../base/size.ts";
import type { ValueOf } from "../base/wire.ts";
import type { MemoryRange } from "../memory/range.ts";
import { type BootSegment, segment } from "./boot-image.ts";
import { elfMachine, isElf, readElf } from "./elf.ts";
import { KernelFile } from "./file.ts";
import {
  BootParams,
  ENTRY_64_OFFSET,
  HAS_64_BIT_ENTRY,
  SETUP_HEADER_OFFSET,
  SETUP_MAGIC,
  SETUP_MAGIC_OFFSET,
  SetupHeader,
  VERSION,
} from "./linux-protocol.ts";
import { readRelocations, type Relocations } from "./relocations.ts";
import { compressionOf, unpack } from "./unpack/unpack.ts";

export interface LinuxKernel {
  readonly name: string;
  readonly format: string;
  readonly segments: readonly BootSegment[];
  /** The memory that the kernel may use before it reads the memory map, from its first byte on. */
  readonly extent: MemoryRange;
  readonly entry: number;
  readonly setupHeader: Uint8Array;
  readonly unpacked?: Uint8Array;
  /** Present if the kernel was built for KASLR. The segments are then views of `unpacked`, and may be changed. */
  readonly relocations?: Relocations;
}

const SECTOR_SIZE = 512;
const PARAGRAPH_SIZE = 16;

function extentOf(segments: readonly BootSegment[], initSize: number): MemoryRange {
  const start = Math.min(...segments.map((part) => part.start));
  return { start, end: Math.max(start + initSize, ...segments.map((part) => part.end)) };
}

export function readVmlinux(file: KernelFile): LinuxKernel {
  const machine = elfMachine(file);
  if (machine !== "x86-64") throw file.wrongArchitecture(machine);
  const { segments, entry } = readElf(file);
  // An ELF file has no setup header, so this one has the values that are common to all x86-64 kernels.
  const setupHeader = SetupHeader.encode({
    bootFlag: 0xaa55,
    magic: SETUP_MAGIC,
    version: VERSION.latest,
    lastInitrdAddress: 2 * GiB - 1,
    kernelAlignment: 2 * MiB,
    cmdlineLimit: 2047,
  });
  return { name: file.name, format: "Linux ELF", segments, extent: extentOf(segments, 0), entry, setupHeader };
}

function afterSetup({ setupSectors }: ValueOf<typeof SetupHeader>): number {
  return ((setupSectors || 4) + 1) * SECTOR_SIZE;
}

/** The packed vmlinux inside a bzImage. */
export function payloadOf(file: KernelFile): Uint8Array {
  const header = file.read(SetupHeader, SETUP_HEADER_OFFSET);
  return file.slice(afterSetup(header) + header.payloadOffset, header.payloadLength);
}

/** Unpacks the vmlinux inside a bzImage. Returns undefined if that must be left to the kernel's own decompressor. */
async function unpackPayload(file: KernelFile, ready?: Uint8Array): Promise<LinuxKernel | undefined> {
  const payload = payloadOf(file);
  const compression = compressionOf(payload);
  if (!compression && !isElf(payload)) return undefined;
  let bytes: Uint8Array;
  try {
    // Relocating a kernel changes it, and the file is needed again at a reset.
    bytes = ready ?? (compression ? await unpack(compression, payload) : new Uint8Array(payload));
  } catch (error) {
    throw file.damaged(`its ${compression} data does not unpack: ${errorMessage(error)}`);
  }
  if (!isElf(bytes)) return undefined;
  const format = `Linux bzImage, ${compression ?? "uncompressed"}`;
  const elf = new KernelFile(file.name, bytes);
  const kernel = readVmlinux(elf);
  const table = bytes.subarray(readElf(elf).end);
  const relocations = readRelocations(table, kernel.segments);
  // A table in an unknown form is left to the kernel's own decompressor, so that the kernel still gets its KASLR.
  return relocations || table.every((byte) => byte === 0) ? { ...kernel, format, unpacked: bytes, relocations } : undefined;
}

function checkBootable(file: KernelFile, { version, extendedLoadFlags }: ValueOf<typeof SetupHeader>): void {
  if (version < VERSION.payload) {
    throw new ConfigError(`${file.name} is too old: its boot protocol, ${hex(version)}, has no 64-bit entry`);
  }
  if (version >= VERSION.extendedLoadFlags && (extendedLoadFlags & HAS_64_BIT_ENTRY) === 0) {
    throw file.wrongArchitecture("32-bit x86");
  }
}

/** Unpacking on the host is many times faster than the kernel's own decompressor, which is the fallback. */
export async function readBzImage(file: KernelFile, unpackedPayload?: Uint8Array): Promise<LinuxKernel> {
  const header = file.read(SetupHeader, SETUP_HEADER_OFFSET);
  checkBootable(file, header);
  const headerEnd = Math.min(SETUP_MAGIC_OFFSET + header.jumpDistance, BootParams.offsets.diskSignatures);
  if (headerEnd < SETUP_HEADER_OFFSET + SetupHeader.offsets.setupData) throw file.damaged("its header is too short");
  const setupHeader = new Uint8Array(Math.max(SetupHeader.size, headerEnd - SETUP_HEADER_OFFSET));
  setupHeader.set(file.slice(SETUP_HEADER_OFFSET, headerEnd - SETUP_HEADER_OFFSET));
  const { initSize, preferredAddress } = SetupHeader.read(setupHeader);

  const start = afterSetup(header);
  // The count of paragraphs is rounded up, so the last may be incomplete.
  file.slice(start, Math.max(ENTRY_64_OFFSET, (header.systemParagraphs - 1) * PARAGRAPH_SIZE) + 1);
  const unpacked = await unpackPayload(file, unpackedPayload);
  if (unpacked) return { ...unpacked, extent: extentOf(unpacked.segments, initSize), setupHeader };

  if (header.version < VERSION.extendedLoadFlags) {
    throw new ConfigError(`${file.name} has no 64-bit entry point, and is not packed in a way that the loader knows`);
  }
  const address = preferredAddress || 1 * MiB;
  const segments = [segment("kernel", address, file.bytes.subarray(start))];
  const format = "Linux bzImage, self-extracting";
  const entry = address + ENTRY_64_OFFSET;
  return { name: file.name, format, segments, extent: extentOf(segments, initSize), entry, setupHeader };
}
