// The structures of [MS-VHDX].

import { ConfigError } from "../../base/errors.ts";
import { formatExactSize, KiB, MiB } from "../../base/size.ts";
import { ascii, bytes, concatBytes, guid, reserved, struct, u16, u32, u64, u64Number } from "../../base/wire.ts";
import { crc32c } from "../crc32c.ts";

export const HEADER_OFFSETS = [64 * KiB, 128 * KiB];
export const HEADER_SIZE = 4 * KiB;
export const REGION_TABLE_OFFSETS = [192 * KiB, 256 * KiB];
/** The size of the region table, and of the table that starts the metadata region. */
export const TABLE_SIZE = 64 * KiB;
export const MAX_TABLE_ENTRIES = 2047;
export const MAX_VHDX_SIZE = 2 ** 46;
/** One sector bitmap block has a bit for each of this many sectors. */
export const SECTORS_PER_BITMAP = 2 ** 23;

export function checkVhdxSize(size: number): void {
  if (size > MAX_VHDX_SIZE) throw new ConfigError(`a VHDX holds at most ${formatExactSize(MAX_VHDX_SIZE)}, not ${formatExactSize(size)}`);
}

export const Header = struct("VHDX header", {
  signature: ascii(4),
  checksum: u32,
  sequence: u64,
  fileWriteId: guid,
  dataWriteId: guid,
  logId: guid,
  logVersion: u16,
  version: u16,
  logLength: u32,
  logOffset: u64Number,
});

export const RegionTable = struct("VHDX region table", {
  signature: ascii(4),
  checksum: u32,
  count: u32,
  reserved: reserved(4),
});
export const RegionEntry = struct("VHDX region", { id: guid, offset: u64Number, length: u32, required: u32 });
export const Region = {
  BAT: "2dc27766-f623-4200-9d64-115e9bfd4a08",
  METADATA: "8b7ca206-4790-4b9a-b8fe-575f050f886e",
} as const;

export const MetadataTable = struct("VHDX metadata table", {
  signature: ascii(8),
  reserved: reserved(2),
  count: u16,
  reserved2: reserved(20),
});
export const MetadataEntry = struct("VHDX metadata entry", {
  id: guid,
  offset: u32,
  length: u32,
  flags: u32,
  reserved: reserved(4),
});
export const MetadataFlag = { USER: 1, VIRTUAL_DISK: 2, REQUIRED: 4 } as const;
export const Metadata = {
  FILE_PARAMETERS: "caa16737-fa36-4d43-b3b6-33f0aa44e76b",
  DISK_SIZE: "2fa54224-cd1b-4876-b211-5dbed83bf4b8",
  DISK_ID: "beca12ab-b2e6-4523-93ef-c309e000c746",
  LOGICAL_SECTOR_SIZE: "8141bf1d-a96f-4709-ba47-f233a8faab5f",
  PHYSICAL_SECTOR_SIZE: "cda348c7-445d-4471-9cc9-e9885251c556",
  PARENT_LOCATOR: "a8d35f2d-b30b-454d-abf7-d3d84834ab0c",
} as const;

export const FileParameters = struct("VHDX file parameters", { blockSize: u32, flags: u32 });
export const FileFlag = { FIXED: 1, HAS_PARENT: 2 } as const;
export const DiskSize = struct("VHDX disk size", { size: u64Number });
export const DiskIdItem = struct("VHDX disk ID", { id: guid });
export const SectorSizeItem = struct("VHDX sector size", { size: u32 });

export const ParentLocator = struct("VHDX parent locator", { type: guid, reserved: reserved(2), count: u16 });
/** Keys and values are UTF-16, at offsets from the start of the locator. */
export const LocatorEntry = struct("VHDX locator entry", {
  keyOffset: u32,
  valueOffset: u32,
  keyLength: u16,
  valueLength: u16,
});

export const BlockState = { NOT_PRESENT: 0, UNDEFINED: 1, ZERO: 2, UNMAPPED: 3, PRESENT: 6, PARTIAL: 7 } as const;
/** Version 0.95 of the specification gave UNMAPPED this number. */
const OLD_UNMAPPED = 5;
export const BAT_ENTRY_SIZE = 8;

export interface BatEntry {
  readonly state: number;
  readonly position: number;
}

export function readBatEntry(table: Uint8Array, index: number): BatEntry {
  const low = u32.get(table, index * BAT_ENTRY_SIZE, true);
  const high = u32.get(table, index * BAT_ENTRY_SIZE + 4, true);
  const state = low & 7;
  return { state: state === OLD_UNMAPPED ? BlockState.UNMAPPED : state, position: high * 2 ** 32 + (low >>> 20) * MiB };
}

/** After every `blocksPerBitmap` entries for blocks comes one for their sector bitmap. */
export function batIndex(block: number, blocksPerBitmap: number): number {
  return block + Math.floor(block / blocksPerBitmap);
}

export const LOG_SECTOR = 4 * KiB;
export const LogEntry = struct("VHDX log entry", {
  signature: ascii(4),
  checksum: u32,
  length: u32,
  tail: u32,
  sequence: u64,
  descriptorCount: u32,
  reserved: reserved(4),
  logId: guid,
  flushedFileSize: u64Number,
  lastFileSize: u64Number,
});
/** A "desc" descriptor has the first and last bytes of its sector. A "zero" one has a length in `leading`. */
export const LogDescriptor = struct("VHDX log descriptor", {
  signature: ascii(4),
  trailing: bytes(4),
  leading: bytes(8),
  position: u64Number,
  sequence: u64,
});
/** A data sector has the other bytes of its page. Both halves of the entry's sequence number show that it was written whole. */
export const LogData = struct("VHDX log data", { signature: ascii(4), sequenceHigh: u32, data: bytes(LOG_SECTOR - 12), sequenceLow: u32 });

/** Computes the checksum of a header, a region table or a log entry. The second word holds the checksum, and counts as zero. */
export function vhdxChecksum(structure: Uint8Array): number {
  return crc32c(structure.subarray(8), crc32c(new Uint8Array(4), crc32c(structure.subarray(0, 4))));
}

/** A structure of `size` bytes that begins with `start`, and has its checksum. */
export function withChecksum(start: Uint8Array, size: number): Uint8Array {
  const structure = concatBytes([start, new Uint8Array(size - start.length)]);
  RegionTable.write(structure, { checksum: vhdxChecksum(structure) });
  return structure;
}
