// The structures of QEMU's qcow2 format. They are big-endian.

import { MiB } from "../../base/size.ts";
import { struct, u8, u16, u32, u64, u64Number } from "../../base/wire.ts";

export const QCOW_MAGIC = 0x5146_49fb;

/** These are the same limits as QEMU's. */
export const MAX_L1_SIZE = 32 * MiB;
export const MAX_REFCOUNT_TABLE_SIZE = 8 * MiB;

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
/** A program that writes an image must clear each of these bits whose feature it does not keep up to date. */
export const Autoclear = { BITMAPS: 1n, RAW_DATA_FILE: 2n } as const;
export const Compression = { ZLIB: 0, ZSTD: 1 } as const;

/** `length` bytes follow, padded to a multiple of 8. */
export const Extension = struct("qcow2 header extension", { type: u32, length: u32 }, "big");
export const ExtensionType = { END: 0, BACKING_FORMAT: 0xe279_2aca, DATA_FILE: 0x4441_5441, BITMAPS: 0x2385_2875 } as const;

/** An entry of the snapshot table. The extra data, the ID and the name follow, and are padded to a multiple of 8 together. */
export const Snapshot = struct(
  "qcow2 snapshot",
  { l1Offset: u64Number, l1Entries: u32, idLength: u16, nameLength: u16, date: u64, clock: u64, stateSize: u32, extraLength: u32 },
  "big",
);
/** A snapshot with this much extra data records the size that the disk had. */
export const EXTRA_WITH_DISK_SIZE = 16;

export const BitmapsExtension = struct(
  "qcow2 bitmaps extension",
  { count: u32, reserved: u32, directorySize: u64Number, directoryOffset: u64Number },
  "big",
);
/** An entry of the bitmap directory. The extra data and the name follow, and are padded to a multiple of 8 together. */
export const Bitmap = struct(
  "qcow2 bitmap",
  { tableOffset: u64Number, tableEntries: u32, flags: u32, type: u8, granularityBits: u8, nameLength: u16, extraLength: u32 },
  "big",
);
export const BitmapFlag = { IN_USE: 1, TRACKS_WRITES: 2 } as const;
/** An entry of a bitmap's table, which stands for a cluster of set bits. */
export const ALL_ONES = 1;

/** Flags in the first byte of an L1 or L2 entry. */
export const EntryFlag = { ONLY_REFERENCE: 0x80, COMPRESSED: 0x40 } as const;
/** A flag in the last byte of an L2 entry. */
export const READS_AS_ZEROS = 1;
export const ENTRY_SIZE = 8;
/** A cluster has this many subclusters in an image with extended L2 entries. */
export const SUBCLUSTERS = 32;

/** The position in the file that an L1 or uncompressed L2 entry holds. */
export function entryPosition(table: Uint8Array, at: number): number {
  return (u32.get(table, at, false) & 0xff_ffff) * 2 ** 32 + (u32.get(table, at + 4, false) >>> 9) * 512;
}

/** Makes an L1 or L2 entry point to a cluster that nothing else uses. */
export function setOnlyReference(table: Uint8Array, at: number, position: number): void {
  u64Number.set(table, at, position, false);
  table[at] = EntryFlag.ONLY_REFERENCE;
}
