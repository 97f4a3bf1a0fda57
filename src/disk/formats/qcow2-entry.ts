// An L2 entry, in one form for every kind of qcow2. A cluster without subclusters counts as one subcluster.

import { u32, u64, u64Number } from "../../base/wire.ts";
import type { ByteSource } from "../byte-source.ts";
import type { Extent } from "../disk.ts";
import { checkWithin, damaged } from "./mapped-disk.ts";
import { ENTRY_SIZE, EntryFlag, entryPosition, READS_AS_ZEROS, SUBCLUSTERS } from "./qcow2-format.ts";
import type { Layout } from "./qcow2-header.ts";

export interface Entry {
  /** Where the cluster is, if it has a place and is not compressed. */
  readonly position?: number;
  /** The bytes of the file that hold a compressed cluster. They may run past the end of the file by part of a sector. */
  readonly compressed?: Extent;
  /** Something else uses the cluster too, such as a snapshot. */
  readonly shared?: boolean;
  /** A bit for each subcluster whose data is at `position`. */
  readonly stored: number;
  /** A bit for each subcluster that reads as zeros. One that has neither bit is read from the parent. */
  readonly zero: number;
}

export const EMPTY_ENTRY: Entry = { stored: 0, zero: 0 };

export function subclusterSize({ clusterSize, extended }: Layout): number {
  return extended ? clusterSize / SUBCLUSTERS : clusterSize;
}

/** The bits of the subclusters that the bytes of a cluster from `start` to `end` touch. */
export function subclusterBits(layout: Layout, start: number, end: number): number {
  const size = subclusterSize(layout);
  return (2 ** Math.ceil(end / size) - 2 ** Math.floor(start / size)) | 0;
}

/** The position that an entry of any table holds. It is 0 if the entry points nowhere. */
export function clusterPosition(source: ByteSource, layout: Layout, table: Uint8Array, at: number): number {
  const position = entryPosition(table, at);
  if (position % layout.clusterSize === 0) return position;
  throw damaged(source, `a table points to byte ${position}, where no cluster starts`);
}

export function readEntry(source: ByteSource, layout: Layout, table: Uint8Array, at: number): Entry {
  if (table[at]! & EntryFlag.COMPRESSED)
    return { compressed: compressedExtent(source, layout, u64.get(table, at, false)), stored: 0, zero: 0 };
  const shared = (table[at]! & EntryFlag.ONLY_REFERENCE) === 0;
  const position = clusterPosition(source, layout, table, at) || (layout.external && !shared ? 0 : undefined);
  if (!layout.extended) {
    const zero = table[at + ENTRY_SIZE - 1]! & READS_AS_ZEROS;
    return { position, shared, stored: position === undefined || zero ? 0 : 1, zero };
  }
  const [zero, stored] = [u32.get(table, at + 8, false) | 0, u32.get(table, at + 12, false) | 0];
  if (stored & zero || (stored && position === undefined)) throw damaged(source, "an L2 entry is wrong");
  return { position, shared, stored, zero };
}

/** Stores an entry, which must not be a compressed one. */
export function writeEntry(layout: Layout, table: Uint8Array, at: number, { position, shared, stored, zero }: Entry): void {
  u64Number.set(table, at, (position ?? 0) + (zero && !layout.extended ? READS_AS_ZEROS : 0), false);
  if (position !== undefined && !shared) table[at] = EntryFlag.ONLY_REFERENCE;
  if (!layout.extended) return;
  u32.set(table, at + 8, zero, false);
  u32.set(table, at + 12, stored, false);
}

/** The bytes of the image's own file that an entry holds a reference to. */
export function referencedExtent({ clusterSize, external }: Layout, { position, compressed }: Entry): Extent | undefined {
  return compressed ?? (position === undefined || external ? undefined : { offset: position, length: clusterSize });
}

function compressedExtent(source: ByteSource, layout: Layout, entry: bigint): Extent {
  const countBits = layout.header.clusterBits - 8;
  const offset = Number(BigInt.asUintN(62 - countBits, entry));
  const moreSectors = Number(BigInt.asUintN(countBits, entry >> BigInt(62 - countBits)));
  const lastSector = offset - (offset % 512) + moreSectors * 512;
  checkWithin(source, Math.max(offset, lastSector), 1, "a compressed cluster");
  return { offset, length: lastSector + 512 - offset };
}
