import { ConfigError } from "../../base/errors.ts";
import { alignDown, alignUp, formatSize, MiB } from "../../base/size.ts";
import { BufferCursor, totalLength } from "../buffers.ts";
import type { ByteSource } from "../byte-source.ts";
import type { MappedWriter, PresentDisk } from "./mapped-disk.ts";
import type { Census } from "./qcow2-census.ts";
import { EMPTY_ENTRY, subclusterBits, subclusterSize } from "./qcow2-entry.ts";
import { Autoclear, ENTRY_SIZE, MAX_L1_SIZE } from "./qcow2-format.ts";
import type { Layout } from "./qcow2-header.ts";
import type { ClusterMap } from "./qcow2-map.ts";
import { TableEditor } from "./qcow2-tables.ts";

/** Freed clusters can be reused only after a commit. Once this much is waiting, a write commits instead of growing the file. */
const MAX_FREED_BYTES = 64 * MiB;

/** Turns a guest's writes, discards and resizes into clusters of data and changes to the tables of a qcow2 image. */
export class Qcow2InPlace implements MappedWriter {
  readonly discardZeroes: boolean;
  readonly #source: ByteSource;
  readonly #data: ByteSource | undefined;
  readonly #layout: Layout;
  readonly #map: ClusterMap;
  readonly #census: Census;
  readonly #tables: TableEditor;
  /** True if the header promises that the data file is a raw image of the disk. */
  readonly #rawData: boolean;
  #started = false;

  constructor(source: ByteSource, data: ByteSource | undefined, layout: Layout, map: ClusterMap, census: Census) {
    const { v3, backingName, external } = layout;
    this.#source = source;
    this.#data = data;
    this.#layout = layout;
    this.#map = map;
    this.#census = census;
    this.#tables = new TableEditor(source, data, layout, map, census.refcounts);
    this.#rawData = external && ((v3?.autoclear ?? 0n) & Autoclear.RAW_DATA_FILE) !== 0n;
    // A raw data file, and version 2 over a parent, can hold zeros only by storing them, which is the opposite of a discard.
    this.discardZeroes = !this.#rawData && (v3 !== undefined || backingName === undefined);
    map.isOverwritable = (position) => this.#started && this.#owns(position);
  }

  async write(offset: number, buffers: readonly Uint8Array[], present: PresentDisk): Promise<void> {
    const { clusterSize } = this.#layout;
    await this.#start();
    if (this.#census.refcounts.freedBytes > MAX_FREED_BYTES) await this.#tables.commit();
    const cursor = new BufferCursor(buffers);
    for (const end = offset + totalLength(buffers); offset < end;) {
      const length = Math.min(end - offset, clusterSize - (offset % clusterSize));
      await this.#writeCluster(offset, cursor.take(length), present);
      offset += length;
    }
  }

  async discard(offset: number, length: number, present: PresentDisk): Promise<void> {
    if (!this.discardZeroes) return;
    await this.#start();
    const end = offset + length;
    await this.#zero(offset, end === this.#map.size ? alignUp(end, this.#layout.clusterSize) : end, present);
  }

  async resize(size: number, present: PresentDisk): Promise<void> {
    const { clusterSize, tableSpan } = this.#layout;
    const l1Length = Math.ceil(size / tableSpan) * ENTRY_SIZE;
    const obstacle =
      (l1Length > MAX_L1_SIZE && `its clusters allow ${formatSize((MAX_L1_SIZE / ENTRY_SIZE) * tableSpan)}`) ||
      (this.#census.hasUnsizedSnapshot && "it has a snapshot that would change size with it") ||
      (this.#census.bitmaps.length > 0 && "it has dirty bitmaps, which qemu-img bitmap --remove takes away");
    if (obstacle) throw new ConfigError(`cannot resize ${this.#source.name} to ${formatSize(size)}: ${obstacle}`);
    await this.#start();
    const old = this.#map.size;
    if (size > old) {
      await this.#tables.editL1(l1Length);
      if (this.#rawData) for (const length of [old, size]) await this.#data?.truncate(length);
      await this.#zero(old, this.#rawData ? size : alignUp(size, clusterSize), present);
    }
    await this.#tables.editL1();
    this.#map.size = size;
    if (size >= old) return;
    await this.#drop(alignUp(size, clusterSize), alignUp(old, clusterSize), { ...present, parentSize: 0 });
    if (!this.#rawData) return;
    await this.#tables.commit();
    await this.#data?.truncate(size);
  }

  flush(): Promise<void> {
    return this.#tables.commit();
  }

  async #start(): Promise<void> {
    if (!this.#started) await this.#tables.announceChanges(this.#census.bitmaps);
    this.#started = true;
  }

  /** Whether the cluster at a position belongs to one part of the disk alone, and to no snapshot. */
  #owns(position: number): boolean {
    return this.#layout.external || this.#census.refcounts.references(position) === 1;
  }

  /** Writes within one cluster. The buffers must not reach past the cluster that `offset` is in. */
  async #writeCluster(offset: number, buffers: readonly Uint8Array[], present: PresentDisk): Promise<void> {
    const layout = this.#layout;
    const { clusterSize, external } = layout;
    const file = this.#data ?? this.#source;
    const cluster = alignDown(offset, clusterSize);
    const [start, end] = [offset - cluster, offset - cluster + totalLength(buffers)];
    const entry = await this.#map.entry(offset);
    const place = entry.position !== undefined && this.#owns(entry.position) ? entry.position : undefined;
    const kept = place === undefined ? 0 : entry.stored;
    if (place !== undefined && (subclusterBits(layout, start, end) & ~kept) === 0) return file.write(place + start, buffers);

    // A subcluster that is new at this place is written whole, and a cluster that moves takes all its data along.
    const moves = entry.compressed !== undefined || entry.stored !== kept;
    const unit = moves ? clusterSize : subclusterSize(layout);
    const from = kept & subclusterBits(layout, start, start + 1) ? start : alignDown(start, unit);
    let to = kept & subclusterBits(layout, end - 1, end) ? end : alignUp(end, unit);
    if (external) to = Math.min(to, Math.max(this.#map.size - cluster, end));
    const [before, after] = [new Uint8Array(start - from), new Uint8Array(to - end)];
    await present.read(cluster + from, [before]);
    await present.read(cluster + end, [after]);

    await this.#tables.editTable(offset);
    const position = place ?? (external ? cluster : this.#census.refcounts.findRoom(clusterSize));
    await file.write(
      position + from,
      [before, ...buffers, after].filter(({ length }) => length > 0),
    );
    const written = subclusterBits(layout, from, to);
    this.#tables.setEntry(offset, { position, stored: kept | written, zero: entry.zero & ~written });
  }

  /** Makes the bytes from `start` to `end` read as zeros, in as little room as the format allows. */
  async #zero(start: number, end: number, present: PresentDisk): Promise<void> {
    const unit = subclusterSize(this.#layout);
    const hidden = this.#layout.v3 ? 0 : present.parentSize;
    const first = Math.min(alignUp(Math.max(start, hidden), unit), end);
    const last = Math.max(alignDown(end, unit), first);
    await this.#writeZeros(start, first, present);
    await this.#drop(first, last, present);
    await this.#writeZeros(last, end, present);
  }

  /** Writes zeros as data, but skips whatever the tables already mark as zeros. */
  async #writeZeros(start: number, end: number, present: PresentDisk): Promise<void> {
    const { clusterSize } = this.#layout;
    for (let offset = start, length; offset < end; offset += length) {
      const mapping = await this.#map.locate(offset, 1);
      length = Math.min(mapping.length, end - offset, clusterSize - (offset % clusterSize));
      if (mapping.kind === "zero" || (mapping.kind === "parent" && offset >= present.parentSize)) continue;
      await this.#writeCluster(offset, [new Uint8Array(length)], present);
    }
  }

  /** Frees whole subclusters, and marks them as zeros if the parent would show through. */
  async #drop(start: number, end: number, present: PresentDisk): Promise<void> {
    const layout = this.#layout;
    const { clusterSize, tableSpan } = layout;
    for (let offset = start, next; offset < end; offset = next) {
      const cluster = alignDown(offset, clusterSize);
      const hidesParent = offset < present.parentSize;
      if (!hidesParent && this.#map.tablePosition(Math.floor(offset / tableSpan)) === 0) {
        next = alignDown(offset, tableSpan) + tableSpan;
        continue;
      }
      next = Math.min(cluster + clusterSize, end);
      const entry = await this.#map.entry(offset);
      if (entry.compressed && next - offset < clusterSize) {
        await this.#writeZeros(offset, next, present);
        continue;
      }
      const bits = subclusterBits(layout, offset - cluster, next - cluster);
      const stored = entry.stored & ~bits;
      const zero = hidesParent ? entry.zero | bits : entry.zero & ~bits;
      const position = stored === 0 ? undefined : entry.position;
      if (!entry.compressed && position === entry.position && stored === entry.stored && zero === entry.zero) continue;
      await this.#tables.editTable(offset);
      this.#tables.setEntry(offset, { ...(position === undefined ? EMPTY_ENTRY : entry), stored, zero });
    }
  }
}
