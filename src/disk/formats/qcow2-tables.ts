// Changes the tables of a qcow2 file so that the file is whole at every moment.
//
// A table that the header leads to is never overwritten. Its changed copy stays in memory until a commit, which writes every such
// copy to free clusters, flushes the file, and then points the header to them. The size of the disk and the places of the L1 table
// and of the reference counts are all in the header's first sector, so they change together. A crash therefore leaves the image of one
// commit or of the next, without a leaked cluster and with nothing to repair.

import { KiB, MiB } from "../../base/size.ts";
import { isAllZeros } from "../buffers.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { Extent } from "../disk.ts";
import { type DirtyBitmap, markAllWritten } from "./qcow2-bitmaps.ts";
import { type Entry, readEntry, referencedExtent, writeEntry } from "./qcow2-entry.ts";
import { Autoclear, ENTRY_SIZE, Header, HeaderV3, Incompatible, setOnlyReference } from "./qcow2-format.ts";
import type { Layout } from "./qcow2-header.ts";
import type { ClusterMap } from "./qcow2-map.ts";
import type { Refcounts } from "./qcow2-refcounts.ts";

const SECTOR_SIZE = 512;
/** A guest that does not flush still gets a commit once the changed tables take this much memory. */
const MAX_EDITED_BYTES = 32 * MiB;
/** The file is shortened only if that frees at least this much, besides the old copies of tables. */
const MIN_RETURNED_BYTES = 512 * KiB;

export class TableEditor {
  readonly #source: ByteSource;
  readonly #data: ByteSource | undefined;
  readonly #layout: Layout;
  readonly #map: ClusterMap;
  readonly #refcounts: Refcounts;
  /** Where the L1 table is, or will be after the next commit. */
  #l1: Extent;
  #l1Edited = false;
  /** Set if writing the header failed. The header may then lead to either of two sets of tables, so no cluster is known to be free. */
  #headerFailure: unknown;

  constructor(source: ByteSource, data: ByteSource | undefined, layout: Layout, map: ClusterMap, refcounts: Refcounts) {
    this.#source = source;
    this.#data = data;
    this.#layout = layout;
    this.#map = map;
    this.#refcounts = refcounts;
    this.#l1 = { offset: layout.header.l1Offset, length: map.l1.length };
  }

  /** Updates the flags and bitmaps by which other programs tell that the disk has changed. Call it before the first change. */
  async announceChanges(bitmaps: readonly DirtyBitmap[]): Promise<void> {
    const autoclear = this.#layout.v3?.autoclear ?? 0n;
    const kept = autoclear & (Autoclear.BITMAPS | Autoclear.RAW_DATA_FILE);
    for (const bitmap of bitmaps) await markAllWritten(this.#source, this.#layout, bitmap);
    if (kept !== autoclear) await this.#editHeader((sector) => HeaderV3.write(sector, { autoclear: kept }, Header.size));
    else if (bitmaps.length > 0) await this.#source.flush();
  }

  /** Makes the L1 table part of the next commit, with at least `length` bytes. */
  async editL1(length = 0): Promise<void> {
    const map = this.#map;
    if (this.#headerFailure) throw this.#headerFailure;
    if (this.#l1Edited && length <= map.l1.length) return;
    const table = new Uint8Array(Math.max(length, map.l1.length));
    table.set(map.l1);
    const place = await this.#refcounts.reserve(table.length);
    this.#refcounts.release(this.#l1);
    [map.l1, this.#l1, this.#l1Edited] = [table, place, true];
  }

  /** Prepares the L2 table that covers `offset`, so that `setEntry` cannot fail for any of its clusters. */
  async editTable(offset: number): Promise<void> {
    const { clusterSize, tableSpan } = this.#layout;
    const index = Math.floor(offset / tableSpan);
    if (!this.#map.edited.has(index)) {
      if (this.#editedBytes() > MAX_EDITED_BYTES) await this.commit();
      await this.#copyTable(index, clusterSize);
    }
    await this.#refcounts.place();
  }

  /** Lets go of the entry's old cluster, unless it stays, and takes the new one. */
  setEntry(offset: number, entry: Entry): void {
    const layout = this.#layout;
    const table = this.#map.edited.get(Math.floor(offset / layout.tableSpan))!;
    const at = Math.floor((offset % layout.tableSpan) / layout.clusterSize) * layout.entrySize;
    const old = readEntry(this.#source, layout, table, at);
    writeEntry(layout, table, at, entry);
    if (!old.compressed && old.position === entry.position) return;
    const [taken, released] = [referencedExtent(layout, entry), referencedExtent(layout, old)];
    if (taken) this.#refcounts.take(taken);
    if (released) this.#refcounts.release(released);
  }

  /** Makes every write so far, and every change to the tables, survive a power cut. */
  async commit(): Promise<void> {
    if (this.#headerFailure) throw this.#headerFailure;
    await this.#data?.flush();
    if (this.#editedBytes() === 0) return this.#source.flush();
    const tables = [...this.#map.edited.keys()];
    const { clusterSize } = this.#layout;
    const isShrinking = this.#refcounts.freedBytes > 2 * (this.#editedBytes() + this.#l1.length + clusterSize) + MIN_RETURNED_BYTES;
    await this.#switchTables();
    if (isShrinking) await this.#returnRoom(tables);
  }

  #editedBytes(): number {
    return this.#map.edited.size * this.#layout.clusterSize + this.#refcounts.changedBytes;
  }

  async #copyTable(index: number, length: number): Promise<void> {
    await this.editL1();
    const old = this.#map.tablePosition(index);
    const table = old === 0 ? new Uint8Array(length) : await readBytes(this.#source, old, length);
    const { offset } = await this.#refcounts.reserve(length);
    if (old !== 0) this.#refcounts.release({ offset: old, length });
    this.#map.edited.set(index, table);
    setOnlyReference(this.#map.l1, index * ENTRY_SIZE, offset);
  }

  async #switchTables(): Promise<void> {
    const [source, map, refcounts] = [this.#source, this.#map, this.#refcounts];
    for (const [index, table] of map.edited) await source.write(map.tablePosition(index), [table]);
    for (const [index, table] of map.edited) {
      if (!isAllZeros(table)) continue;
      refcounts.release({ offset: map.tablePosition(index), length: table.length });
      map.l1.fill(0, index * ENTRY_SIZE, (index + 1) * ENTRY_SIZE);
    }
    // From here on the tables are read from their new places, and one that changes again is copied again.
    map.forgetEdits();
    if (this.#l1Edited) await source.write(this.#l1.offset, [map.l1]);
    await refcounts.store();
    await source.flush();
    await this.#editHeader((sector) => {
      const { clusterSize, v3 } = this.#layout;
      Header.write(sector, { size: map.size, l1Entries: map.l1.length / ENTRY_SIZE, l1Offset: this.#l1.offset });
      Header.write(sector, { refcountTableOffset: refcounts.table.offset, refcountTableClusters: refcounts.table.length / clusterSize });
      if (v3) HeaderV3.write(sector, { incompatible: v3.incompatible & ~Incompatible.DIRTY }, Header.size);
    });
    refcounts.committed();
    this.#l1Edited = false;
  }

  /** Shortens the file. The last commit could not use the room that it freed, so its tables may be all that is left at the end. */
  async #returnRoom(tables: readonly number[]): Promise<void> {
    const { clusterSize } = this.#layout;
    const refcounts = this.#refcounts;
    refcounts.moveAgain();
    await this.editL1();
    for (const index of tables) if (this.#map.tablePosition(index) !== 0) await this.#copyTable(index, clusterSize);
    await this.#switchTables();
    try {
      if (refcounts.usedSize() < this.#source.size) await this.#source.truncate(refcounts.usedSize());
    } catch {
      // A block device cannot be shortened. The room is used again all the same.
    }
  }

  async #editHeader(edit: (sector: Uint8Array) => void): Promise<void> {
    const sector = await readBytes(this.#source, 0, SECTOR_SIZE);
    edit(sector);
    try {
      await this.#source.write(0, [sector]);
      await this.#source.flush();
    } catch (error) {
      this.#headerFailure = error;
      throw error;
    }
  }
}
