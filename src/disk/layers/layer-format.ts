// The file of a persistent layer, in slots of CHUNK_SIZE bytes:
//
//   header | copy of the header | table | 1,024 slots | table | 1,024 slots | ...
//
// A table has an entry for each slot that follows it. An entry never straddles a sector, so a crash leaves it
// either old or new. An entry of zeros is a free slot.

import * as z from "zod";
import { ConfigError } from "../../base/errors.ts";
import { ascii, concatBytes, struct, u32, u64Number } from "../../base/wire.ts";
import { crc32c } from "../crc32c.ts";
import { Identity } from "../identity.ts";
import { CHUNK_SIZE } from "./layer.ts";

export const LAYER_SIGNATURE = "tabvisor layer\n";
const VERSION = 1;

export const HEADER_SLOTS = 2;

/** The file beside a built guest's layer that holds a copy of its base, byte for byte. */
export function baseCopyOf(layer: string): string {
  return `${layer}.base-image`;
}

/** The file beside a built guest's layer that names the guest's build, and holds its kernel and initrd. */
export function bootCopyOf(layer: string): string {
  return `${layer}.base-boot`;
}

/** The file beside a layer or an image that holds the UEFI variables of the machine that boots from it. */
export function nvramStoreOf(name: string): string {
  return `${name}.nvram`;
}

/** Every file that may lie beside a layer or an image, and belongs to it. */
export function companionsOf(name: string): string[] {
  return [baseCopyOf(name), bootCopyOf(name), nvramStoreOf(name)];
}

/** `length` bytes of JSON follow. The checksum is of those. */
const Preamble = struct("layer header", { signature: ascii(16), version: u32, length: u32, checksum: u32 });

const Header = z.object({
  kind: z.enum(["diff", "cache"]),
  sectorSize: z.union([z.literal(512), z.literal(4096)]),
  sectorCount: z.int().positive(),
  /** The identity of the base. A cache has none while it is in use over a disk that it writes to. */
  base: Identity.optional(),
  /** A random ID that stays the same for the layer's whole life. The first release wrote none. */
  id: z.string().optional(),
  /** The SMBIOS UUID of the machine that the layer belongs to. */
  machine: z.string().optional(),
  /** A random ID that is renewed at the first change after the layer is opened. */
  generation: z.string(),
  /** The file is at least this long. */
  fileSize: z.int().nonnegative(),
});
export type Header = z.infer<typeof Header>;

export function encodeHeader(header: Header): Uint8Array {
  const json = new TextEncoder().encode(JSON.stringify(header));
  if (Preamble.size + json.length > CHUNK_SIZE) throw new ConfigError("the disk under the layer has too many files");
  const preamble = { signature: LAYER_SIGNATURE, version: VERSION, length: json.length, checksum: crc32c(json) };
  return concatBytes([Preamble.encode(preamble), json, new Uint8Array(CHUNK_SIZE - Preamble.size - json.length)]);
}

/** Returns undefined if the slot does not hold a valid header. */
export function decodeHeader(slot: Uint8Array, name: string): Header | undefined {
  const { signature, version, length, checksum } = Preamble.read(slot);
  const json = slot.subarray(Preamble.size, Preamble.size + length);
  if (signature !== LAYER_SIGNATURE || crc32c(json) !== checksum) return undefined;
  if (version > VERSION) throw new ConfigError(`the layer ${name} has version ${version}, and needs a newer tabvisor`);
  try {
    return Header.parse(JSON.parse(new TextDecoder().decode(json)));
  } catch {
    return undefined;
  }
}

/** The first of the file's two headers that is valid. `slots` is the start of the file. */
export function firstValidHeader(slots: Uint8Array, name: string): Header | undefined {
  return decodeHeader(slots, name) ?? decodeHeader(slots.subarray(CHUNK_SIZE), name);
}

/**
 * With `key` 0, the slot lists `value` zeroed ranges. Otherwise it holds chunk `key - 1`, and `value` has a bit
 * for each unit that is present.
 */
export const Entry = struct("layer entry", { key: u64Number, value: u32, checksum: u32 });
export const ZERO_LIST_KEY = 0;

export const TABLE_ENTRIES = CHUNK_SIZE / Entry.size;

/** The checksum also covers the ranges of a list, whose own CRC is `listChecksum`. */
export function encodeEntry(key: number, value: number, listChecksum = 0): Uint8Array {
  if (value === 0) return new Uint8Array(Entry.size);
  const entry = Entry.encode({ key, value });
  Entry.write(entry, { checksum: crc32c(entry.subarray(0, Entry.offsets.checksum), listChecksum) });
  return entry;
}

/** A range of the disk, in bytes. */
export const ZeroRange = struct("zeroed range", { start: u64Number, end: u64Number });
export const RANGES_PER_LIST = CHUNK_SIZE / ZeroRange.size;

export function isTableSlot(slot: number): boolean {
  return (slot - HEADER_SLOTS) % (TABLE_ENTRIES + 1) === 0;
}

/** Where in the file a slot's entry is. */
export function entryPosition(slot: number): number {
  const within = (slot - HEADER_SLOTS) % (TABLE_ENTRIES + 1);
  return (slot - within) * CHUNK_SIZE + (within - 1) * Entry.size;
}
