// The structures of QEMU's qcow2 format. They are big-endian.

import { struct, u8, u32, u64, u64Number } from "../../base/wire.ts";

export const QCOW_MAGIC = 0x5146_49fb;

export const Header = struct(
  "qcow2 header",
  {
    magic: u32,
    version: u32,
    backingOffset: u64Number,
    backingLength: u32,
    clusterBits: u32,
    size: u64Number,
    encryption: u32,
    l1Entries: u32,
    l1Offset: u64Number,
    refcountTableOffset: u64Number,
    refcountTableClusters: u32,
    snapshotCount: u32,
    snapshotsOffset: u64Number,
  },
  "big",
);

/** Follows `Header` from version 3. `compression` counts only if `headerLength` includes it. */
export const HeaderV3 = struct(
  "qcow2 header",
  { incompatible: u64, compatible: u64, autoclear: u64, refcountOrder: u32, headerLength: u32, compression: u8 },
  "big",
);

export const Incompatible = { DIRTY: 1n, CORRUPT: 2n, DATA_FILE: 4n, COMPRESSION: 8n, EXTENDED_L2: 16n } as const;
export const Compression = { ZLIB: 0, ZSTD: 1 } as const;

/** `length` bytes follow, padded to a multiple of 8. */
export const Extension = struct("qcow2 header extension", { type: u32, length: u32 }, "big");
export const ExtensionType = { END: 0, BACKING_FORMAT: 0xe279_2aca, DATA_FILE: 0x4441_5441 } as const;

/** Flags in the first byte of an L1 or L2 entry. */
export const EntryFlag = { ONLY_REFERENCE: 0x80, COMPRESSED: 0x40 } as const;
/** A flag in the last byte of an L2 entry. */
export const READS_AS_ZEROS = 1;
export const ENTRY_SIZE = 8;
/** Of a cluster, in an image with extended L2 entries. */
export const SUBCLUSTERS = 32;

/** The position in the file that an L1 or uncompressed L2 entry holds. */
export function entryPosition(table: Uint8Array, at: number): number {
  return (u32.get(table, at, false) & 0xff_ffff) * 2 ** 32 + (u32.get(table, at + 4, false) >>> 9) * 512;
}
