// Writes a fixed, dynamic or differencing VHDX in place. Every change to its tables and its metadata goes through its log.

import { type Guid, NIL_GUID } from "../../base/guid.ts";
import { alignDown, alignUp, MiB } from "../../base/size.ts";
import { isAllZeros, totalLength } from "../buffers.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { Extent } from "../disk.ts";
import { checkWithin, type PresentDisk } from "./mapped-disk.ts";
import { BlockWriter, type Fill } from "./vhd-block-writer.ts";
import { FileSpace, notWritable, sortApart, type UsedPart } from "./vhd-space.ts";
import * as vhdx from "./vhdx-format.ts";
import { BAT_ENTRY_SIZE, type BatEntry, BlockState, LOG_SECTOR, Metadata, Region } from "./vhdx-format.ts";
import type { VhdxHeaders } from "./vhdx-headers.ts";
import { type Page, writeThroughLog } from "./vhdx-log.ts";
import { BITMAP_SIZE, type ScannedEntry, type VhdxTable } from "./vhdx-table.ts";

type Named = Extent & { readonly id: Guid };

/** What the reader has found in a file. */
export interface VhdxLayout {
  readonly variant: "fixed" | "dynamic" | "differencing";
  readonly headers: VhdxHeaders;
  readonly regionTable: Uint8Array;
  /** The regions, in the order of the region table, including those that we do not know. */
  readonly regions: readonly Named[];
  readonly metadata: Extent;
  /** Every metadata item, with its offset in the metadata region. */
  readonly items: readonly (Named & { readonly flags: number })[];
  readonly table: VhdxTable;
}

const NOT_PRESENT: BatEntry = { state: BlockState.NOT_PRESENT, position: 0 };
const ZERO: BatEntry = { state: BlockState.ZERO, position: 0 };
/**
 * libvhdi shows a parent's data through a block in the ZERO state. So a range up to this length, which covers any WRITE SAME, hides such
 * data with stored zeros. A longer one is free space to the guest, and storing it would make the file much larger.
 */
const MAX_STORED_ZEROS = 64 * MiB;
const REGION_NAMES = new Map<Guid, string>([
  [Region.BAT, "its block table"],
  [Region.METADATA, "its metadata"],
]);

/** The length of table that a disk of so many blocks needs. */
function tableLength({ table, variant }: VhdxLayout, blocks: number): number {
  return ((variant === "differencing" ? table.bitmapIndex(blocks - 1) : table.blockIndex(blocks - 1)) + 1) * BAT_ENTRY_SIZE;
}

/** Whether an entry points to room that we treat as free: it lies past the disk's end, or remembers where its block used to be. */
function isStale({ state, position, usedLength }: ScannedEntry): boolean {
  return usedLength === 0 || (state < BlockState.PRESENT && position !== 0);
}

/** Checks all that a writer relies on, and makes the writer, without changing the file. */
export async function openVhdxWriter(file: ByteSource, layout: VhdxLayout): Promise<VhdxInPlace> {
  const { headers, regions, items, table } = layout;
  const { logOffset, logLength, logVersion, sequence } = headers.current;
  if (logVersion !== 0) throw notWritable(file, `its log has version ${logVersion}`);
  if (sequence >= 2n ** 63n) throw notWritable(file, "the sequence number of its header is too high");
  if (new Set(regions.map(({ id }) => id)).size < regions.length) throw notWritable(file, "it lists a region twice");
  if (tableLength(layout, Math.ceil(table.size / table.blockSize)) > table.region.length) {
    throw notWritable(file, "its block table has no room for its sector bitmaps");
  }
  const itemParts = items.map(({ offset, length, id }) => ({ offset, length, what: `the metadata item ${id}` }));
  sortApart(file, [{ offset: 0, length: vhdx.TABLE_SIZE, what: "its metadata table" }, ...itemParts]);

  const used: UsedPart[] = [
    { offset: 0, length: MiB, what: "its headers" },
    { offset: logOffset, length: logLength, what: "its log" },
    ...regions.map(({ offset, length, id }) => ({ offset, length, what: REGION_NAMES.get(id) ?? `the region ${id}` })),
  ];
  for (const { offset, length, what } of used.filter((part) => part.length > 0)) {
    if (offset % MiB !== 0 || length % MiB !== 0) throw notWritable(file, `${what} is not whole MiB of the file`);
    checkWithin(file, offset, length, what);
  }
  let stored = 0;
  let hasStaleEntries = false;
  await table.scan(table.region.length, (entry) => {
    const { index, state, position, isBitmap, usedLength } = entry;
    hasStaleEntries ||= isStale(entry);
    if (usedLength === 0 || state <= BlockState.UNMAPPED) return;
    if (state !== BlockState.PRESENT && (isBitmap || state !== BlockState.PARTIAL)) {
      throw notWritable(file, `entry ${index} of its block table is wrong`);
    }
    const what = isBitmap ? "a sector bitmap" : "a block";
    checkWithin(file, position, usedLength, what);
    if ((stored += usedLength) > file.size) throw notWritable(file, "its blocks overlap");
    used.push({ offset: position, length: alignUp(usedLength, MiB), wholeLength: isBitmap ? BITMAP_SIZE : table.blockSize, what });
  });
  return new VhdxInPlace(file, layout, new FileSpace(file, used, alignUp(file.size, MiB), MiB), hasStaleEntries);
}

function pagesOf(position: number, bytes: Uint8Array): Page[] {
  const starts = Array.from({ length: bytes.length / LOG_SECTOR }, (_, index) => index * LOG_SECTOR);
  return starts.map((at) => [position + at, bytes.subarray(at, at + LOG_SECTOR)]);
}

class VhdxInPlace extends BlockWriter<VhdxTable> {
  /** A fixed disk keeps all its blocks, and so ignores a discard. */
  readonly discardZeroes: boolean;
  protected readonly maxGrowthAhead = 0;
  protected minEnd: number;
  readonly #layout: VhdxLayout;
  readonly #hasStaleEntries: boolean;
  /** The bits of these blocks mean nothing now, but libvhdi goes by them, so they are cleared. */
  readonly #noLongerPartial = new Set<number>();

  constructor(file: ByteSource, layout: VhdxLayout, space: FileSpace, hasStaleEntries: boolean) {
    super(file, layout.table, space);
    this.discardZeroes = layout.variant !== "fixed";
    this.minEnd = layout.variant === "fixed" ? Infinity : 0;
    this.#layout = layout;
    this.#hasStaleEntries = hasStaleEntries;
  }

  protected checkSize(size: number): void {
    vhdx.checkVhdxSize(size);
  }

  /** A child records its parent's DataWriteGuid, so the new one tells every child that this disk is no longer what it was made from. */
  protected async prepare(): Promise<void> {
    const { table } = this;
    const { headers } = this.#layout;
    await headers.update({ fileWriteId: crypto.randomUUID(), dataWriteId: crypto.randomUUID(), logId: NIL_GUID });
    if (this.file.size < this.space.end) await this.moveEnd(this.space.end);
    if (headers.current.logLength === 0) {
      const logOffset = await this.allocate(MiB);
      await this.file.flush();
      await headers.update({ logOffset, logLength: MiB });
    }
    if (!this.#hasStaleEntries) return;
    const blocksWithBits = this.#layout.variant === "differencing" ? alignUp(table.size / table.blockSize, table.blocksPerBitmap) : 0;
    await table.scan(table.region.length, async (entry) => {
      if (!isStale(entry)) return;
      const { index, state, usedLength, block } = entry;
      await table.setEntry(index, usedLength === 0 ? NOT_PRESENT : { state, position: 0 });
      if (state === BlockState.PARTIAL && block < blocksWithBits) this.#noLongerPartial.add(block);
      await this.storeIfCrowded();
    });
    await this.store();
  }

  protected async writeBlock(block: number, within: number, buffers: readonly Uint8Array[]): Promise<void> {
    const { table } = this;
    const { blockSize } = table;
    const length = totalLength(buffers);
    const write: Fill = (position) => this.file.write(position + within, buffers);
    const { state, position } = await table.entry(table.blockIndex(block));
    if (state >= BlockState.PRESENT) {
      await write(position);
      if (state === BlockState.PARTIAL) await table.markHeld(block * blockSize + within, length, true);
    } else if (state === BlockState.NOT_PRESENT && this.#layout.variant === "differencing" && length < blockSize) {
      await this.#addBitmap(block);
      const partial = { state: BlockState.PARTIAL, position: await this.allocate(blockSize, write) };
      await table.markHeld(block * blockSize, blockSize, false);
      await table.markHeld(block * blockSize + within, length, true);
      await this.#setBlock(block, partial);
    } else {
      await this.replaceBlock(block, write);
    }
  }

  protected async replaceBlock(block: number, fill?: Fill): Promise<void> {
    if (this.#layout.variant === "differencing") await this.#addBitmap(block);
    await this.#setBlock(block, { state: BlockState.PRESENT, position: await this.allocate(this.table.blockSize, fill) });
  }

  protected async discardBlock(block: number, total: number, present: PresentDisk): Promise<void> {
    if (!this.discardZeroes) return;
    const { table } = this;
    const { state } = await table.entry(table.blockIndex(block));
    if (state === BlockState.ZERO || (state === BlockState.NOT_PRESENT && block * table.blockSize >= present.parentSize)) return;
    await this.begin();
    await this.#zeroBlock(block, total, present);
  }

  protected async addBlocks(first: number, limit: number, present: PresentDisk): Promise<void> {
    const { blockSize, region } = this.table;
    const length = tableLength(this.#layout, limit);
    if (length > region.length) await this.#moveTable(alignUp(length, MiB));
    const fixed = this.#layout.variant === "fixed";
    if (fixed) this.minEnd = Infinity;
    const end = fixed ? limit : Math.min(limit, present.parentSize / blockSize);
    for (let block = first; block < end; block++) {
      await (fixed ? this.replaceBlock(block) : this.#zeroBlock(block, (end - first) * blockSize, present));
      await this.storeIfCrowded();
    }
  }

  protected async removeBlocks(first: number, limit: number): Promise<void> {
    const { table } = this;
    const { variant, headers, metadata } = this.#layout;
    for (let block = first; block < limit; block++) {
      await this.#setBlock(block, NOT_PRESENT);
      if (variant === "differencing" && block % table.blocksPerBitmap === 0)
        await this.#set(table.bitmapIndex(block), NOT_PRESENT, BITMAP_SIZE);
      await this.storeIfCrowded();
    }
    // A fixed disk's file keeps room for every block, also for those that its maker did not put in the table.
    if (variant === "fixed")
      this.minEnd = MiB + headers.current.logLength + metadata.length + table.region.length + first * table.blockSize;
  }

  protected async storeSize(size: number): Promise<void> {
    const { metadata, items } = this.#layout;
    const item = items.find(({ id, flags }) => id === Metadata.DISK_SIZE && !(flags & vhdx.MetadataFlag.USER))!;
    const position = metadata.offset + item.offset;
    const start = alignDown(position, LOG_SECTOR);
    const bytes = await readBytes(this.file, start, alignUp(position + vhdx.DiskSize.size, LOG_SECTOR) - start);
    vhdx.DiskSize.write(bytes, { size }, position - start);
    await this.#log(pagesOf(start, bytes));
  }

  /** Bits are set before the entries change, and cleared afterwards. That keeps the file consistent between two log entries too. */
  protected async storePages(): Promise<void> {
    const { table } = this;
    const before = Array.from(table.bitmaps.changed, ([position, page]): Page => [position, page.slice()]);
    const cleared = new Set<number>();
    for (const block of this.#noLongerPartial) {
      if ((await table.entry(table.blockIndex(block))).state === BlockState.PARTIAL) continue;
      if ((await table.entry(table.bitmapIndex(block))).state !== BlockState.PRESENT) continue;
      for (const position of await table.markHeld(block * table.blockSize, table.blockSize, false)) cleared.add(position);
    }
    this.#noLongerPartial.clear();
    await this.#log([...before, ...table.entries.changed, ...[...table.bitmaps.changed].filter(([position]) => cleared.has(position))]);
  }

  protected async moveEnd(end: number): Promise<void> {
    await this.file.truncate(end);
  }

  #log(pages: readonly Page[]): Promise<void> {
    return writeThroughLog(this.file, this.#layout.headers, pages);
  }

  /** Zeroes a block, as part of a range of `total` bytes. */
  async #zeroBlock(block: number, total: number, present: PresentDisk): Promise<void> {
    const storesZeros = total <= MAX_STORED_ZEROS && (await this.parentHasData(block, present));
    await (storesZeros ? this.replaceBlock(block) : this.#setBlock(block, ZERO));
  }

  async #setBlock(block: number, entry: BatEntry): Promise<void> {
    const old = await this.#set(this.table.blockIndex(block), entry, this.table.blockSize);
    if (old.state === BlockState.PARTIAL && this.#layout.variant === "differencing") this.#noLongerPartial.add(block);
  }

  /** Replaces an entry, releases the `length` bytes that the old one pointed to, and returns the old one. */
  async #set(index: number, entry: BatEntry, length: number): Promise<BatEntry> {
    const old = await this.table.entry(index);
    if (old.state === entry.state && old.position === entry.position) return old;
    await this.table.setEntry(index, entry);
    if (old.state >= BlockState.PRESENT) this.space.release(old.position, length);
    return old;
  }

  /** A new bitmap's entry is stored at once, because no entry of a partly present block may reach the file before it. */
  async #addBitmap(block: number): Promise<void> {
    const index = this.table.bitmapIndex(block);
    if ((await this.table.entry(index)).state === BlockState.PRESENT) return;
    await this.table.setEntry(index, { state: BlockState.PRESENT, position: await this.allocate(BITMAP_SIZE) });
    await this.store();
  }

  async #moveTable(length: number): Promise<void> {
    const { file, table } = this;
    const { regions, regionTable } = this.#layout;
    const old = table.region;
    await this.store();
    const offset = await this.allocate(length, async (position) => {
      for (let done = 0; done < old.length; done += MiB) {
        const bytes = await readBytes(file, old.offset + done, MiB);
        if (!isAllZeros(bytes)) await file.write(position + done, [bytes]);
      }
    });
    const index = regions.findIndex(({ id }) => id === Region.BAT);
    vhdx.RegionEntry.write(regionTable, { offset, length }, vhdx.RegionTable.size + index * vhdx.RegionEntry.size);
    const sealed = vhdx.withChecksum(regionTable, vhdx.TABLE_SIZE);
    await this.critically(() => this.#log(vhdx.REGION_TABLE_OFFSETS.flatMap((position) => pagesOf(position, sealed))));
    table.region = { offset, length };
    table.entries.markStored();
    this.space.release(old.offset, old.length);
  }
}
