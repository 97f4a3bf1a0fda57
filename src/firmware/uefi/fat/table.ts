// The allocation table, read a page at a time.

import { alignDown, alignUp, KiB } from "../../../base/size.ts";
import { u16, u32 } from "../../../base/wire.ts";
import type { Medium } from "../medium.ts";
import { fail } from "../status.ts";
import { FIRST_CLUSTER, INFO_SIGNATURE, InfoSector } from "./format.ts";

export interface TableGeometry {
  readonly bits: 12 | 16 | 32;
  /** The offsets of the table's copies. All of them are written, and the first is read. */
  readonly copies: readonly number[];
  readonly size: number;
  readonly clusterCount: number;
  readonly infoOffset: number | undefined;
}

/** A whole FAT12 table fits in one page, so no entry spans two pages. */
const TABLE_PAGE_SIZE = 32 * KiB;
const MAX_CACHED_PAGES = 16;
const SECTOR_SIZE = 512;

export class AllocationTable {
  readonly #medium: Medium;
  readonly #geometry: TableGeometry;
  /** The largest value of an entry. It ends a chain, as do the seven values below it. */
  readonly #end: number;
  readonly #pages = new Map<number, Uint8Array>();
  /** By page, the bytes that have changed and are not yet written. */
  readonly #dirty = new Map<number, [start: number, end: number]>();
  #nextFree = FIRST_CLUSTER;

  constructor(medium: Medium, geometry: TableGeometry) {
    this.#medium = medium;
    this.#geometry = geometry;
    this.#end = 2 ** Math.min(geometry.bits, 28) - 1;
  }

  /** Returns up to `limit` clusters of a chain. The limit also stops a damaged chain that loops. */
  async chain(first: number, limit: number): Promise<number[]> {
    const clusters: number[] = [];
    let marked = 0;
    for (let cluster = first; first !== 0 && cluster < this.#end - 7 && clusters.length < limit; cluster = await this.#get(cluster)) {
      if (cluster < FIRST_CLUSTER || cluster >= FIRST_CLUSTER + this.#geometry.clusterCount || cluster === marked)
        fail("VOLUME_CORRUPTED", "a chain of clusters is broken");
      // Brent's algorithm detects a loop by remembering the cluster at each power of two.
      const length = clusters.push(cluster);
      if ((length & (length - 1)) === 0) marked = cluster;
    }
    return clusters;
  }

  /** Finds free clusters without allocating them. */
  async findFree(count: number): Promise<number[]> {
    const found: number[] = [];
    if (count <= this.#geometry.clusterCount) await this.#scan(this.#nextFree, (cluster) => found.push(cluster) < count);
    return found.length < count ? fail("VOLUME_FULL", "the volume is full") : found;
  }

  async countFree(): Promise<number> {
    let count = 0;
    await this.#scan(FIRST_CLUSTER, () => ++count > 0);
    return count;
  }

  /** Chains `clusters`, after `last` if that is not 0. */
  async append(last: number, clusters: readonly number[]): Promise<void> {
    for (const [index, cluster] of clusters.entries()) await this.#set(cluster, clusters[index + 1] ?? this.#end);
    if (last !== 0) await this.#set(last, clusters[0]!);
    this.#nextFree = clusters.at(-1)! + 1;
    await this.#commit(-clusters.length);
  }

  /** Frees `clusters`, and ends their chain at `last` if that is not 0. */
  async release(last: number, clusters: readonly number[]): Promise<void> {
    if (last !== 0) await this.#set(last, this.#end);
    for (const cluster of clusters) await this.#set(cluster, 0);
    this.#nextFree = clusters.reduce((lowest, cluster) => Math.min(lowest, cluster), this.#nextFree);
    await this.#commit(clusters.length);
  }

  /** Calls `found` with each free cluster, while it returns true. */
  async #scan(from: number, found: (cluster: number) => boolean): Promise<void> {
    let page: Uint8Array | undefined;
    for (let cluster = from; cluster < FIRST_CLUSTER + this.#geometry.clusterCount; cluster++) {
      if (!page || this.#offset(cluster) % TABLE_PAGE_SIZE === 0) page = await this.#page(cluster);
      if (this.#decode(page, cluster) === 0 && !found(cluster)) return;
    }
  }

  #offset(cluster: number): number {
    return Math.floor((cluster * this.#geometry.bits) / 8);
  }

  async #page(cluster: number): Promise<Uint8Array> {
    const start = alignDown(this.#offset(cluster), TABLE_PAGE_SIZE);
    let page = this.#pages.get(start);
    if (page) return page;
    if (this.#pages.size >= MAX_CACHED_PAGES) {
      await this.#commit(0);
      this.#pages.clear();
    }
    page = await this.#medium.read(this.#geometry.copies[0]! + start, Math.min(TABLE_PAGE_SIZE, this.#geometry.size - start));
    this.#pages.set(start, page);
    return page;
  }

  #decode(page: Uint8Array, cluster: number): number {
    const { bits } = this.#geometry;
    const word = (bits === 32 ? u32 : u16).get(page, this.#offset(cluster) % TABLE_PAGE_SIZE, true);
    return (bits === 12 && cluster & 1 ? word >> 4 : word) & this.#end;
  }

  async #get(cluster: number): Promise<number> {
    return this.#decode(await this.#page(cluster), cluster);
  }

  async #set(cluster: number, value: number): Promise<void> {
    const { bits } = this.#geometry;
    const page = await this.#page(cluster);
    const [field, shift, at] = [bits === 32 ? u32 : u16, bits === 12 && cluster & 1 ? 4 : 0, this.#offset(cluster) % TABLE_PAGE_SIZE];
    field.set(page, at, (field.get(page, at, true) & ~(this.#end << shift)) | (value << shift), true);
    const key = this.#offset(cluster) - at;
    const [start, end] = this.#dirty.get(key) ?? [at, at];
    this.#dirty.set(key, [Math.min(start, at), Math.max(end, at + field.size)]);
  }

  async #commit(freed: number): Promise<void> {
    const { copies, infoOffset, clusterCount } = this.#geometry;
    for (const [key, [from, to]] of this.#dirty) {
      const start = alignDown(from, SECTOR_SIZE);
      for (const copy of copies)
        await this.#medium.write(copy + key + start, this.#pages.get(key)!.subarray(start, alignUp(to, SECTOR_SIZE)));
    }
    this.#dirty.clear();
    if (freed === 0 || infoOffset === undefined) return;
    const sector = await this.#medium.read(infoOffset, SECTOR_SIZE);
    const { signature, free } = InfoSector.read(sector);
    if (signature !== INFO_SIGNATURE || free > clusterCount) return;
    InfoSector.write(sector, { free: free + freed });
    await this.#medium.write(infoOffset, sector);
  }
}
