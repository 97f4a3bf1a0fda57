// The layouts of FAT12, FAT16 and FAT32.

import { bytes, reserved, struct, u8, u16, u32 } from "../../../base/wire.ts";

export const BootSector = struct("FAT boot sector", {
  jump: bytes(3),
  system: bytes(8),
  sectorSize: u16,
  sectorsPerCluster: u8,
  reservedSectors: u16,
  tables: u8,
  rootEntries: u16,
  smallSectorCount: u16,
  media: u8,
  smallTableSectors: u16,
  sectorsPerTrack: u16,
  heads: u16,
  hiddenSectors: u32,
  sectorCount: u32,
  // Only FAT32 has the fields from here on.
  tableSectors: u32,
  flags: u16,
  version: u16,
  rootCluster: u32,
  infoSector: u16,
});

export const InfoSector = struct("FAT32 information sector", { signature: u32, padding: reserved(484), free: u32 });
export const INFO_SIGNATURE = 0x4161_5252;

export const ShortEntry = struct("directory entry", {
  name: bytes(11),
  attributes: u8,
  /** Windows marks a name whose base or extension is all lower case here. */
  cases: u8,
  createdFraction: u8,
  /** A time in the low half, and a date in the high one. */
  created: u32,
  accessedDate: u16,
  clusterHigh: u16,
  modified: u32,
  clusterLow: u16,
  size: u32,
});
export const LongEntry = struct("long name entry", {
  order: u8,
  first: bytes(10),
  attributes: u8,
  type: u8,
  checksum: u8,
  second: bytes(12),
  cluster: u16,
  third: bytes(4),
});

export const Attribute = {
  readOnly: 0x01,
  hidden: 0x02,
  system: 0x04,
  label: 0x08,
  directory: 0x10,
  archive: 0x20,
  longName: 0x0f,
} as const;
export const DELETED = 0xe5;
export const FIRST_CLUSTER = 2;
