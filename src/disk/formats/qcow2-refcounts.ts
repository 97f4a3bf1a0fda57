// The reference counts of a qcow2 file that is being written, which say where it has room.
//
// Until the next commit, the file's header still leads to the tables of the last one. So a cluster is free only if neither those
// tables nor the present ones use it, and a block of counts that changes is given a new place.

import { alignUp } from "../../base/size.ts";
import { u64Number } from "../../base/wire.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { Extent } from "../disk.ts";
import { damaged } from "./mapped-disk.ts";
import { ENTRY_SIZE, MAX_REFCOUNT_TABLE_SIZE } from "./qcow2-format.ts";
import type { Layout } from "./qcow2-header.ts";

/** Version 2 always has counts of 2^4 bits. */
const DEFAULT_ORDER = 4;
const MAX_ORDER = 6;
const MAX_BLOCKS = MAX_REFCOUNT_TABLE_SIZE / ENTRY_SIZE;

interface Block {
  readonly counts: Uint8Array;
  /** The counts as of the last commit, if they have changed since. */
  committed?: Uint8Array;
  /** The block's position, which is 0 while it has no place in the file. */
  position: number;
  /** True if a search found no free cluster in the block. */
  full?: boolean;
}

/** Counts of less than a byte start at its lowest bit. Longer ones are big-endian. */
function getCount(counts: Uint8Array, index: number, bits: number): number {
  const at = (index * bits) >>> 3;
  if (bits < 8) return (counts[at]! >> ((index * bits) & 7)) & ((1 << bits) - 1);
  let count = 0;
  for (let byte = 0; byte < bits >> 3; byte++) count = count * 256 + counts[at + byte]!;
  return count;
}

function setCount(counts: Uint8Array, index: number, bits: number, count: number): void {
  const at = (index * bits) >>> 3;
  if (bits < 8) counts[at]! ^= (getCount(counts, index, bits) ^ count) << ((index * bits) & 7);
  else for (let byte = (bits >> 3) - 1; byte >= 0; byte--, count = Math.floor(count / 256)) counts[at + byte] = count;
}

export class Refcounts {
  /** Where the table of blocks is, or will be after the next commit. */
  table: Extent;
  /** How many bytes the next commit sets free. */
  freedBytes = 0;
  readonly #source: ByteSource;
  readonly #clusterSize: number;
  readonly #bits: number;
  readonly #maxCount: number;
  readonly #perBlock: number;
  readonly #blocks = new Map<number, Block>();
  #blockCount = 0;
  readonly #changed = new Set<Block>();
  /** The changed blocks that have not been given their new place yet. */
  readonly #unplaced = new Set<Block>();
  #lastStored: readonly Block[] = [];
  #tablePlaced = false;
  /** No cluster before this one is free. */
  #firstFree = 0;

  constructor(source: ByteSource, { header, v3, clusterSize }: Layout) {
    const order = v3?.refcountOrder ?? DEFAULT_ORDER;
    if (order > MAX_ORDER) throw damaged(source, `its reference counts have 2^${order} bits`);
    this.table = { offset: header.refcountTableOffset, length: header.refcountTableClusters * clusterSize };
    this.#source = source;
    this.#clusterSize = clusterSize;
    this.#bits = 2 ** order;
    this.#maxCount = 2 ** this.#bits - 1;
    this.#perBlock = (clusterSize * 8) / this.#bits;
  }

  /** How many bytes of blocks the next commit writes. */
  get changedBytes(): number {
    return this.#changed.size * this.#clusterSize;
  }

  /** The number of references to the cluster at `position`: now or at the last commit, whichever is more. */
  references(position: number): number {
    const cluster = position / this.#clusterSize;
    const block = this.#blocks.get(Math.floor(cluster / this.#perBlock));
    return block ? this.#referencesIn(block, cluster % this.#perBlock) : 0;
  }

  /** Counts references that the file already has. */
  record(extent: Extent, times: number): void {
    this.#add(extent, times, false);
  }

  /**
   * Ends the recording, and compares the counts with the file's blocks at `positions`. A block that is wrong in the file is marked as
   * changed.
   */
  async compare(positions: ReadonlyMap<number, number>): Promise<void> {
    for (const [index, position] of positions) this.#block(index).position = position;
    for (const block of this.#blocks.values()) {
      const stored = block.position === 0 ? undefined : await readBytes(this.#source, block.position, this.#clusterSize);
      if (!stored?.every((byte, at) => byte === block.counts[at])) this.#change(block);
    }
  }

  /** The position of the first `length` free bytes. They stay free until they are taken. */
  findRoom(length: number): number {
    const count = Math.ceil(length / this.#clusterSize);
    let start = (this.#firstFree = this.#nextFree(this.#firstFree));
    for (let next = start + 1; next < start + count; next++) {
      if (this.references(next * this.#clusterSize) > 0) start = next = this.#nextFree(next);
    }
    if (start + count > MAX_BLOCKS * this.#perBlock)
      throw new Error(`${this.#source.name} is as large as a qcow2 with its clusters can be`);
    return start * this.#clusterSize;
  }

  take(extent: Extent): void {
    this.#add(extent, 1, true);
  }

  release(extent: Extent): void {
    this.#add(extent, -1, true);
  }

  /**
   * Takes room for a table that the next commit writes. The file grows now, so that on a full disk a guest's write fails, and not
   * the commit that holds its earlier writes.
   */
  async reserve(length: number): Promise<Extent> {
    const extent = { offset: this.findRoom(length), length: alignUp(length, this.#clusterSize) };
    if (extent.offset + extent.length > this.#source.size) await this.#source.write(extent.offset, [new Uint8Array(extent.length)]);
    this.take(extent);
    return extent;
  }

  /** Gives each changed block, and the table of blocks, its new place. That changes counts in turn. */
  async place(): Promise<void> {
    do {
      for (const block of this.#unplaced) {
        const { offset } = await this.reserve(this.#clusterSize);
        if (block.position !== 0) this.release({ offset: block.position, length: this.#clusterSize });
        block.position = offset;
        this.#unplaced.delete(block);
      }
      await this.#placeTable();
    } while (this.#unplaced.size > 0);
  }

  /** Writes the changed blocks and their table, which nothing in the file points to yet. */
  async store(): Promise<void> {
    await this.place();
    for (const { position, counts } of this.#changed) await this.#source.write(position, [counts]);
    const table = new Uint8Array(this.table.length);
    for (const [index, { position }] of this.#blocks) u64Number.set(table, index * ENTRY_SIZE, position, false);
    await this.#source.write(this.table.offset, [table]);
  }

  /** Call this once the file's header points to what `store` wrote. */
  committed(): void {
    for (const block of this.#changed) [block.committed, block.full] = [undefined, false];
    this.#lastStored = [...this.#changed];
    this.#changed.clear();
    this.#tablePlaced = false;
    this.#firstFree = 0;
    this.freedBytes = 0;
  }

  /** Makes the next commit move the blocks that the last one wrote. */
  moveAgain(): void {
    for (const block of this.#lastStored) this.#change(block);
  }

  /** Where the last cluster that is in use ends. */
  usedSize(): number {
    let end = Math.min(alignUp(this.#source.size, this.#clusterSize), this.#blockCount * this.#perBlock * this.#clusterSize);
    while (this.references(end - this.#clusterSize) === 0) end -= this.#clusterSize;
    return end;
  }

  async #placeTable(): Promise<void> {
    const length = this.#blockCount * ENTRY_SIZE;
    if (this.#tablePlaced && length <= this.table.length) return;
    const old = this.table;
    this.table = await this.reserve(length);
    this.#tablePlaced = true;
    this.release(old);
  }

  #add({ offset, length }: Extent, amount: number, isChange: boolean): void {
    const end = length === 0 ? 0 : Math.ceil((offset + length) / this.#clusterSize);
    for (let cluster = Math.floor(offset / this.#clusterSize); cluster < end; cluster++) {
      const block = this.#block(Math.floor(cluster / this.#perBlock));
      const index = cluster % this.#perBlock;
      const count = getCount(block.counts, index, this.#bits) + amount;
      if (count < 0 || count > this.#maxCount) throw damaged(this.#source, `cluster ${cluster} is used more often than it can be`);
      if (isChange) this.#change(block);
      setCount(block.counts, index, this.#bits, count);
      if (count > 0) continue;
      this.freedBytes += this.#clusterSize;
      block.full = false;
      if (this.#referencesIn(block, index) === 0) this.#firstFree = Math.min(this.#firstFree, cluster);
    }
  }

  #change(block: Block): void {
    if (block.committed) return;
    block.committed = block.counts.slice();
    this.#changed.add(block);
    this.#unplaced.add(block);
  }

  #block(index: number): Block {
    let block = this.#blocks.get(index);
    if (block) return block;
    if (index >= MAX_BLOCKS) throw damaged(this.#source, "it has more clusters than it can count");
    this.#blocks.set(index, (block = { counts: new Uint8Array(this.#clusterSize), position: 0 }));
    this.#blockCount = Math.max(this.#blockCount, index + 1);
    return block;
  }

  #referencesIn({ counts, committed }: Block, index: number): number {
    return Math.max(getCount(counts, index, this.#bits), committed ? getCount(committed, index, this.#bits) : 0);
  }

  #nextFree(from: number): number {
    for (let number = Math.floor(from / this.#perBlock), first = from % this.#perBlock; ; number++, first = 0) {
      const block = this.#blocks.get(number);
      if (block?.full) continue;
      for (let index = first; index < this.#perBlock; index++) {
        if (!block || this.#referencesIn(block, index) === 0) return number * this.#perBlock + index;
      }
      if (block && first === 0) block.full = true;
    }
  }
}
