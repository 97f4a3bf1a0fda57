// The layouts of GPT and MBR (UEFI specification, chapter 5) and of El Torito.

import type { Guid } from "../../base/guid.ts";
import { array, ascii, bytes, guid, reserved, struct, u8, u16, u32, u64, u64Number } from "../../base/wire.ts";

export const EFI_SYSTEM_PARTITION: Guid = "c12a7328-f81f-11d2-ba4b-00a0c93ec93b";
export const GPT_SIGNATURE = "EFI PART";
export const BOOT_SIGNATURE = 0xaa55;
export const MBR_PROTECTIVE = 0xee;
/** This value marks EFI both as an MBR partition's type and as an El Torito platform. */
export const TYPE_EFI = 0xef;

export const MbrEntry = struct("MBR partition", { active: u8, firstChs: bytes(3), type: u8, lastChs: bytes(3), start: u32, count: u32 });
export const Mbr = struct("MBR", {
  code: reserved(440),
  diskId: bytes(4),
  padding: reserved(2),
  entries: array(MbrEntry, 4),
  signature: u16,
});

export const GptHeader = struct("GPT header", {
  signature: ascii(8),
  revision: u32,
  size: u32,
  crc: u32,
  padding: reserved(4),
  ownLba: u64Number,
  otherLba: u64Number,
  firstUsable: u64Number,
  lastUsable: u64Number,
  diskId: guid,
  entriesLba: u64Number,
  entryCount: u32,
  entrySize: u32,
  entriesCrc: u32,
});
export const GptEntry = struct("GPT entry", { type: guid, id: guid, first: u64Number, last: u64Number, attributes: u64, name: bytes(72) });

export const VolumeDescriptor = struct("volume descriptor", {
  type: u8,
  id: ascii(5),
  version: u8,
  system: ascii(32),
  padding: reserved(32),
  catalog: u32,
});
/** The catalogue's first entry, or the header of a section, which has a count in place of padding. */
export const CatalogHeader = struct("boot catalogue header", { kind: u8, platform: u8, count: u16, padding: reserved(26), signature: u16 });
export const CatalogEntry = struct("boot catalogue entry", {
  kind: u8,
  emulation: u8,
  segment: u16,
  type: u8,
  unused: u8,
  sectors: u16,
  start: u32,
  padding: reserved(20),
});
