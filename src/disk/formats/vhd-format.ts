// The structures of the Virtual Hard Disk Image Format Specification. They are big-endian.

import { ConfigError } from "../../base/errors.ts";
import { formatExactSize, GiB } from "../../base/size.ts";
import { array, ascii, bytes, guid, reserved, struct, u8, u16, u32, u64, u64Number } from "../../base/wire.ts";
import type { ValueOf } from "../../base/wire.ts";

export const VHD_SECTOR = 512;
export const VhdType = { FIXED: 2, DYNAMIC: 3, DIFFERENCING: 4 } as const;
export const UNALLOCATED = 0xffff_ffff;

const MAX_SIZE = 2040 * GiB;
const EPOCH = Date.UTC(2000, 0, 1);

export const Footer = struct(
  "VHD footer",
  {
    cookie: ascii(8),
    features: u32,
    version: u32,
    headerOffset: u64,
    timestamp: u32,
    creator: ascii(4),
    creatorVersion: u32,
    creatorSystem: ascii(4),
    originalSize: u64Number,
    currentSize: u64Number,
    cylinders: u16,
    heads: u8,
    sectorsPerTrack: u8,
    type: u32,
    checksum: u32,
    id: guid,
    savedState: u8,
  },
  "big",
);
export type Footer = ValueOf<typeof Footer>;

const Locator = struct(
  "VHD parent locator",
  { platform: ascii(4), space: u32, length: u32, reserved: reserved(4), offset: u64Number },
  "big",
);

export const DynamicHeader = struct(
  "VHD dynamic header",
  {
    cookie: ascii(8),
    nextOffset: u64,
    tableOffset: u64Number,
    version: u32,
    tableEntries: u32,
    blockSize: u32,
    checksum: u32,
    parentId: guid,
    parentTimestamp: u32,
    reserved: reserved(4),
    /** UTF-16, big-endian. */
    parentName: bytes(512),
    locators: array(Locator, 8),
    reserved2: reserved(256),
  },
  "big",
);
export type DynamicHeader = ValueOf<typeof DynamicHeader>;

/** The complement of the sum of all bytes but the checksum's own, which are at `at`. */
export function vhdChecksum(structure: Uint8Array, at: number): number {
  return ~structure.reduce((sum, byte, index) => (index >= at && index < at + 4 ? sum : sum + byte), 0) >>> 0;
}

/** The valid footer that ends `tail`. Old versions of Virtual PC wrote it a byte short. */
export function findFooter(tail: Uint8Array): { footer: Footer; length: number } | undefined {
  for (const length of [VHD_SECTOR, VHD_SECTOR - 1]) {
    if (tail.length < length) continue;
    const sector = tail.subarray(-length);
    const footer = Footer.read(sector);
    const valid = footer.cookie === "conectix" && footer.checksum === vhdChecksum(sector, Footer.offsets.checksum);
    if (valid) return { footer, length };
  }
  return undefined;
}

/** Returns an exact geometry, or else the largest. Some readers take the size from the geometry unless it is the largest. */
function geometry(sectors: number): Pick<Footer, "cylinders" | "heads" | "sectorsPerTrack"> {
  for (const sectorsPerTrack of [17, 31, 63, 255]) {
    const cylinders = sectors / (16 * sectorsPerTrack);
    if (Number.isInteger(cylinders) && cylinders <= 0xffff) return { cylinders, heads: 16, sectorsPerTrack };
  }
  return { cylinders: 0xffff, heads: 16, sectorsPerTrack: 255 };
}

export function checkVhdSize(size: number): void {
  if (size > MAX_SIZE) throw new ConfigError(`a VHD holds at most ${formatExactSize(MAX_SIZE)}, not ${formatExactSize(size)}`);
}

/** Encodes the footer of a fixed disk. `fields` override the defaults, for example with the fields of an existing footer. */
export function encodeFooter(size: number, fields: Partial<Footer> = {}): Uint8Array {
  checkVhdSize(size);
  const sector = new Uint8Array(VHD_SECTOR);
  Footer.write(sector, {
    cookie: "conectix",
    features: 2,
    version: 0x1_0000,
    headerOffset: 2n ** 64n - 1n,
    timestamp: Math.floor((Date.now() - EPOCH) / 1000),
    creator: "tabv",
    creatorVersion: 0x1_0000,
    creatorSystem: "Wi2k",
    type: VhdType.FIXED,
    id: crypto.randomUUID(),
    ...fields,
    // Some readers, such as libvhdi, take the size from this field.
    originalSize: size,
    currentSize: size,
    ...geometry(size / VHD_SECTOR),
  });
  Footer.write(sector, { checksum: vhdChecksum(sector, Footer.offsets.checksum) });
  return sector;
}
