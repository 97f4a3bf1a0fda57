// The code for writing in place that VHD and VHDX share. Both store a disk as equal blocks that a table points to. Data goes to the file at
// once, and changes to the tables stay in memory until a flush. Three rules keep the file consistent wherever it is cut off. A table points
// to a block only after the block's data has been flushed. A block's room is reused only after the table that frees it has been flushed.
// And a resize takes effect with the one write that changes the size.

import { alignDown, MiB } from "../../base/size.ts";
import { BufferCursor, isAllZeros, totalLength } from "../buffers.ts";
import type { ByteSource } from "../byte-source.ts";
import type { Completion } from "../disk.ts";
import type { MappedWriter, Mapping, PresentDisk } from "./mapped-disk.ts";
import type { TablePages } from "./vhd-pages.ts";
import { type FileSpace, zeroRange } from "./vhd-space.ts";

/** The tables are stored without waiting for a flush once this much of them has changed. */
const MAX_CHANGED_BYTES = 4 * MiB;

export interface BlockTable {
  /** The disk's size in bytes. */
  size: number;
  readonly blockSize: number;
  /** Whether writes may go straight to the sectors that the file holds. */
  overwritable: boolean;
  readonly entries: TablePages;
  readonly bitmaps: TablePages;
  locate(offset: number, length: number): Promise<Mapping>;
  /** Where the block is in the file, if it is there. */
  positionOf(block: number): Promise<number | undefined>;
}

/** Writes into new room that holds zeros. */
export type Fill = (position: number) => Completion;

export abstract class BlockWriter<Table extends BlockTable> implements MappedWriter {
  abstract readonly discardZeroes: boolean;
  protected readonly file: ByteSource;
  protected readonly table: Table;
  protected readonly space: FileSpace;
  /** The free room from this position on has never been written, so it holds zeros. */
  #zerosFrom: number;
  #grownSinceFlush = 0;
  #failure: unknown;

  constructor(file: ByteSource, table: Table, space: FileSpace) {
    this.file = file;
    this.table = table;
    this.space = space;
    this.#zerosFrom = space.end;
  }

  /** Where growing the file is slow, it grows by up to this much more than it needs. A flush cuts the excess off again. */
  protected abstract readonly maxGrowthAhead: number;
  /** A flush cuts free room off the file's end, but not below this. */
  protected abstract readonly minEnd: number;

  /** Throws a `ConfigError` if the format cannot have a disk of this size. */
  protected abstract checkSize(size: number): void;
  /** Called before the first change to the file. */
  protected abstract prepare(): Promise<void>;
  protected abstract writeBlock(block: number, within: number, buffers: readonly Uint8Array[]): Promise<void>;
  /** Gives the block new room, so that none of it comes from a parent any more. `fill` gets the position of the block's data. */
  protected abstract replaceBlock(block: number, fill: Fill): Promise<void>;
  /** Discards a block, as part of a discard of `total` bytes. It must call `begin` if it changes anything. */
  protected abstract discardBlock(block: number, total: number, present: PresentDisk): Promise<void>;
  /** Makes the blocks from `first` up to `limit` ready to read as zeros. They are past the disk's end, where a parent may hold data. */
  protected abstract addBlocks(first: number, limit: number, present: PresentDisk): Promise<void>;
  /** Frees the blocks from `first` up to `limit`, which are past the disk's end. */
  protected abstract removeBlocks(first: number, limit: number): Promise<void>;
  /** Writes and flushes the disk's size. */
  protected abstract storeSize(size: number): Promise<void>;
  /** Flushes the data, then writes and flushes the changed pages of the tables. */
  protected abstract storePages(): Promise<void>;
  /** Grows or cuts the file, so that the room for blocks ends at `end`. */
  protected abstract moveEnd(end: number): Promise<void>;

  async write(offset: number, buffers: readonly Uint8Array[], _present: PresentDisk): Promise<void> {
    await this.begin();
    const cursor = new BufferCursor(buffers);
    for (const { block, within, length } of this.#split(offset, totalLength(buffers))) {
      await this.writeBlock(block, within, cursor.take(length));
    }
    await this.storeIfCrowded();
  }

  async discard(offset: number, total: number, present: PresentDisk): Promise<void> {
    const { blockSize, size } = this.table;
    for (const { block, within, length } of this.#split(offset, total)) {
      const start = block * blockSize + within;
      if (within === 0 && (length === blockSize || start + length === size)) await this.discardBlock(block, total, present);
      else if (this.discardZeroes) await this.#zero(start, length, present);
      await this.storeIfCrowded();
    }
  }

  async resize(size: number, present: PresentDisk): Promise<void> {
    const { size: oldSize, blockSize } = this.table;
    if (size === oldSize) return;
    this.checkSize(size);
    await this.begin();
    const blocksOf = (bytes: number): number => Math.ceil(bytes / blockSize);
    if (size > oldSize) {
      await this.#clearLastBlock(present);
      await this.addBlocks(blocksOf(oldSize), blocksOf(size), present);
    }
    await this.store();
    await this.critically(() => this.storeSize(size));
    this.table.size = size;
    if (size < oldSize) await this.critically(() => this.removeBlocks(blocksOf(size), blocksOf(oldSize)));
  }

  /** A flush leaves the file as other programs expect a closed one to be, so closing changes nothing more. */
  async flush(): Promise<void> {
    await this.store();
    this.#grownSinceFlush = 0;
    const end = Math.max(this.space.usedEnd, this.minEnd);
    if (!this.table.overwritable || end >= this.space.end) return;
    try {
      await this.moveEnd(end);
      this.space.moveEnd(end);
      this.#zerosFrom = Math.min(this.#zerosFrom, end);
    } catch {
      // A block device cannot be shortened. No write is lost by that, and the room is used again all the same.
      this.#zerosFrom = this.space.end;
    }
    await this.file.flush();
  }

  /** Call it before each change. */
  protected async begin(): Promise<void> {
    if (this.#failure) throw this.#failure;
    if (this.table.overwritable) return;
    await this.critically(() => this.prepare());
    this.table.overwritable = true;
  }

  protected async store(): Promise<void> {
    const { entries, bitmaps } = this.table;
    await this.critically(async () => {
      if (entries.changedBytes + bitmaps.changedBytes === 0) return this.file.flush();
      await this.storePages();
      entries.markStored();
      bitmaps.markStored();
    });
    this.space.reclaim();
  }

  protected storeIfCrowded(): Completion {
    const { entries, bitmaps } = this.table;
    return entries.changedBytes + bitmaps.changedBytes > MAX_CHANGED_BYTES ? this.store() : undefined;
  }

  /** Runs a step whose failure would leave the file's tables in an unknown state. After such a failure nothing is changed or flushed. */
  protected async critically(step: () => Promise<void>): Promise<void> {
    if (this.#failure) throw this.#failure;
    try {
      await step();
    } catch (error) {
      this.#failure = error;
      throw error;
    }
  }

  /** Returns the position of new room. It may store the tables, so they must be consistent when it is called. */
  protected async allocate(length: number, fill?: Fill): Promise<number> {
    const position = this.space.take(length) ?? (await this.#makeRoom(length));
    const written = Math.min(length, this.#zerosFrom - position);
    this.#zerosFrom = Math.max(this.#zerosFrom, position + length);
    try {
      await zeroRange(this.file, position, written);
      await fill?.(position);
      return position;
    } catch (error) {
      this.space.release(position, length);
      throw error;
    }
  }

  protected async parentHasData(block: number, { parentSize, readParent }: PresentDisk): Promise<boolean> {
    const { blockSize } = this.table;
    const end = Math.min((block + 1) * blockSize, parentSize);
    for (let offset = block * blockSize; offset < end; offset += MiB) {
      const bytes = new Uint8Array(Math.min(MiB, end - offset));
      await readParent(offset, [bytes]);
      if (!isAllZeros(bytes)) return true;
    }
    return false;
  }

  /** Gives the parts of a range of the disk that hold anything but zeros. The caller may change them meanwhile. */
  async *#dataIn(offset: number, length: number, present: PresentDisk): AsyncGenerator<{ offset: number; bytes: Uint8Array }> {
    for (const end = offset + length; offset < end;) {
      const { kind, length: run } = await this.table.locate(offset, end - offset);
      if (kind === "zero" || (kind === "parent" && offset >= present.parentSize)) {
        offset += run;
        continue;
      }
      const bytes = new Uint8Array(Math.min(MiB, end - offset));
      await present.read(offset, [bytes]);
      if (!isAllZeros(bytes)) yield { offset, bytes };
      offset += bytes.length;
    }
  }

  async #makeRoom(length: number): Promise<number> {
    const { space } = this;
    if (space.hasReleased) {
      await this.store();
      const position = space.take(length);
      if (position !== undefined) return position;
    }
    const end = space.usedEnd + length + Math.min(this.#grownSinceFlush, this.maxGrowthAhead);
    this.#zerosFrom = Math.max(this.#zerosFrom, this.file.size);
    await this.moveEnd(end);
    this.#grownSinceFlush += end - space.end;
    space.moveEnd(end);
    return space.take(length)!;
  }

  async #zero(start: number, length: number, present: PresentDisk): Promise<void> {
    for await (const { offset, bytes } of this.#dataIn(start, length, present)) await this.write(offset, [bytes.fill(0)], present);
  }

  /** The disk is about to grow. What follows its end in its last block may be old data, a parent's data, or another part of the file. */
  async #clearLastBlock(present: PresentDisk): Promise<void> {
    const { size, blockSize } = this.table;
    const start = alignDown(size, blockSize);
    const block = start / blockSize;
    if (start === size || (present.parentSize <= size && (await this.table.positionOf(block)) === undefined)) return;
    await this.replaceBlock(block, async (position) => {
      for await (const { offset, bytes } of this.#dataIn(start, size - start, present)) {
        await this.file.write(position + offset - start, [bytes]);
      }
    });
  }

  *#split(offset: number, total: number): Generator<{ block: number; within: number; length: number }> {
    const { blockSize } = this.table;
    for (const end = offset + total; offset < end;) {
      const within = offset % blockSize;
      const length = Math.min(blockSize - within, end - offset);
      yield { block: Math.floor(offset / blockSize), within, length };
      offset += length;
    }
  }
}
