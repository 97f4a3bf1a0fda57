// Before a qcow2 file is written, all of its tables are followed to find which clusters are in use. The counts that the file stores
// are not believed: after a crash of a program that keeps them lazily, or in a damaged file, they call clusters free that are not.

import { alignUp, MiB } from "../../base/size.ts";
import type { ByteSource } from "../byte-source.ts";
import { checkWithin, damaged, readPart } from "./mapped-disk.ts";
import { type DirtyBitmap, readBitmaps } from "./qcow2-bitmaps.ts";
import { clusterPosition, readEntry, referencedExtent } from "./qcow2-entry.ts";
import { ENTRY_SIZE, EXTRA_WITH_DISK_SIZE, MAX_L1_SIZE, Snapshot } from "./qcow2-format.ts";
import type { Layout } from "./qcow2-header.ts";
import { Refcounts } from "./qcow2-refcounts.ts";

/** These are the same limits as QEMU's. */
const MAX_SNAPSHOTS = 65_536;
const MAX_SNAPSHOT_TABLE_SIZE = 64 * MiB;

export class Census {
  readonly refcounts: Refcounts;
  bitmaps: readonly DirtyBitmap[] = [];
  /** True if some snapshot does not record the size of its disk, and so always has that of the image. */
  hasUnsizedSnapshot = false;
  readonly #source: ByteSource;
  readonly #layout: Layout;
  /** The positions of the clusters that hold anything but L2 tables and data. Each of them has just one use. */
  readonly #structures = new Set<number>();
  /** How many L1 tables point to each L2 table, by its position. */
  readonly #tables = new Map<number, number>();

  /** Refuses a file in which a table shares a cluster with something else, or points outside the file. */
  static async take(source: ByteSource, layout: Layout): Promise<Census> {
    const census = new Census(source, layout);
    await census.#count();
    return census;
  }

  private constructor(source: ByteSource, layout: Layout) {
    this.refcounts = new Refcounts(source, layout);
    this.#source = source;
    this.#layout = layout;
  }

  async #count(): Promise<void> {
    const { header, clusterSize } = this.#layout;
    this.#claim(0, clusterSize, "its header");
    const { offset, length } = this.refcounts.table;
    const blocks = await this.#readTable(offset, length / ENTRY_SIZE, "its refcount table");
    for (const position of blocks.values()) this.#claim(position, clusterSize, "a refcount block");
    await this.#countL1(header.l1Offset, header.l1Entries);
    await this.#countSnapshots();
    this.bitmaps = await readBitmaps(this.#source, this.#layout, (...part) => this.#claim(...part));
    for (const { tableOffset, tableEntries } of this.bitmaps) {
      const clusters = await this.#readTable(tableOffset, tableEntries, "the table of a bitmap");
      for (const position of clusters.values()) this.#claim(position, clusterSize, "a bitmap");
    }
    for (const [position, times] of this.#tables) await this.#countL2(position, times);

    for (const position of this.#structures) if (this.refcounts.references(position) !== 1) throw this.#overlap(position);
    for (const [position, times] of this.#tables) if (this.refcounts.references(position) !== times) throw this.#overlap(position);
    await this.refcounts.compare(blocks);
  }

  async #countL1(offset: number, entries: number): Promise<void> {
    for (const position of (await this.#readTable(offset, entries, "an L1 table")).values()) {
      this.#tables.set(position, (this.#tables.get(position) ?? 0) + 1);
    }
  }

  /** A cluster has a reference for each L1 table that leads to it, even if they lead through the same L2 table. */
  async #countL2(position: number, times: number): Promise<void> {
    const source = this.#source;
    const layout = this.#layout;
    const table = await readPart(source, position, layout.clusterSize, "an L2 table");
    this.refcounts.record({ offset: position, length: table.length }, times);
    for (let at = 0; at < table.length; at += layout.entrySize) {
      const extent = referencedExtent(layout, readEntry(source, layout, table, at));
      if (!extent) continue;
      checkWithin(source, extent.offset, 1, "a cluster");
      this.refcounts.record(extent, times);
    }
  }

  async #countSnapshots(): Promise<void> {
    const { snapshotCount, snapshotsOffset } = this.#layout.header;
    let length = 0;
    for (let index = 0; index < snapshotCount; index++) {
      if (index >= MAX_SNAPSHOTS || length > MAX_SNAPSHOT_TABLE_SIZE) throw damaged(this.#source, "its snapshot table is too long");
      length = alignUp(length, 8);
      const snapshot = Snapshot.read(await readPart(this.#source, snapshotsOffset + length, Snapshot.size, "its snapshot table"));
      length += Snapshot.size + snapshot.extraLength + snapshot.idLength + snapshot.nameLength;
      this.hasUnsizedSnapshot ||= snapshot.extraLength < EXTRA_WITH_DISK_SIZE;
      await this.#countL1(snapshot.l1Offset, snapshot.l1Entries);
    }
    this.#claim(snapshotsOffset, length, "its snapshot table");
  }

  /** Claims a table, and gives the positions that it points to, by their index in it. */
  async #readTable(offset: number, entries: number, what: string): Promise<Map<number, number>> {
    const length = entries * ENTRY_SIZE;
    const positions = new Map<number, number>();
    if (length === 0) return positions;
    if (length > MAX_L1_SIZE) throw damaged(this.#source, `${what} is too long`);
    this.#claim(offset, length, what);
    const table = await readPart(this.#source, offset, length, what);
    for (let index = 0; index < entries; index++) {
      const position = clusterPosition(this.#source, this.#layout, table, index * ENTRY_SIZE);
      if (position !== 0) positions.set(index, position);
    }
    return positions;
  }

  #claim(offset: number, length: number, what: string): void {
    const { clusterSize } = this.#layout;
    if (length === 0) return;
    checkWithin(this.#source, offset, length, what);
    if (offset % clusterSize !== 0) throw damaged(this.#source, `${what} is at byte ${offset}, where no cluster starts`);
    for (let position = offset; position < offset + length; position += clusterSize) {
      if (this.#structures.has(position)) throw this.#overlap(position);
      this.#structures.add(position);
    }
    this.refcounts.record({ offset, length }, 1);
  }

  #overlap(position: number): Error {
    return damaged(this.#source, `the cluster at byte ${position} holds a table and something else, so only ,ro or memdiff: can open it`);
  }
}
