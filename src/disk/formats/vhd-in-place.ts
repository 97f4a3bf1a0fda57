// Writes a dynamic or differencing VHD in place. The format has no log, but each entry and each bit is right on its own, so the changed
// sectors of the tables may reach the file in any order.

import { alignUp, MiB } from "../../base/size.ts";
import { concatBytes, u32 } from "../../base/wire.ts";
import { totalLength } from "../buffers.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { PresentDisk } from "./mapped-disk.ts";
import { BlockWriter, type Fill } from "./vhd-block-writer.ts";
import { checkVhdSize, DynamicHeader, encodeFooter, findFooter, Footer, UNALLOCATED, VHD_SECTOR, vhdChecksum } from "./vhd-format.ts";
import { FileSpace, notWritable, type UsedPart } from "./vhd-space.ts";
import type { VhdTable } from "./vhd-table.ts";

/** How much of the disk one byte of a bitmap stands for. */
const BITMAP_BYTE_SPAN = 8 * VHD_SECTOR;

/** Checks the whole table and makes a writer, without changing the file. `header` holds the dynamic header's bytes. */
export async function openVhdWriter(file: ByteSource, footer: Footer, header: Uint8Array, table: VhdTable): Promise<VhdInPlace> {
  const headerOffset = Number(footer.headerOffset);
  if (headerOffset % VHD_SECTOR !== 0 || table.offset % VHD_SECTOR !== 0) throw notWritable(file, "its tables do not start at sectors");
  const used: UsedPart[] = [
    { offset: 0, length: VHD_SECTOR, what: "the copy of its footer" },
    { offset: headerOffset, length: header.length, what: "its header" },
    { offset: table.offset, length: tableLength(table.count), what: "its block table" },
  ];
  for (const { platform, offset, length } of table.differencing ? DynamicHeader.read(header).locators : []) {
    const within = offset % VHD_SECTOR;
    if (platform !== "") used.push({ offset: offset - within, length: alignUp(within + length, VHD_SECTOR), what: "a parent locator" });
  }
  const wholeLength = table.bitmapSize + table.blockSize;
  let stored = 0;
  await table.check((offset, length) => {
    if ((stored += length) > file.size) throw notWritable(file, "its blocks overlap");
    used.push({ offset, length: alignUp(length, VHD_SECTOR), wholeLength, what: "a block" });
  });

  const tail = await readBytes(file, file.size - VHD_SECTOR, VHD_SECTOR);
  const footerLength = findFooter(tail)?.length ?? 0;
  const footerBytes = new Uint8Array(VHD_SECTOR);
  footerBytes.set(footerLength > 0 ? tail.subarray(-footerLength) : await readBytes(file, 0, VHD_SECTOR));
  // A gap that cannot hold a block may hold something that only the file's maker knows of.
  const space = new FileSpace(file, used, alignUp(file.size - footerLength, VHD_SECTOR), wholeLength);
  return new VhdInPlace(file, table, space, footerBytes, header);
}

function tableLength(entries: number): number {
  return alignUp(entries * u32.size, VHD_SECTOR);
}

class VhdInPlace extends BlockWriter<VhdTable> {
  /** A differencing VHD can hide its parent's data only by storing zeros, which would make a discard grow the file. */
  readonly discardZeroes = !this.table.differencing;
  protected readonly maxGrowthAhead = 128 * MiB;
  protected readonly minEnd = 0;
  readonly #header: Uint8Array;
  readonly #storedBlockSize = this.table.bitmapSize + this.table.blockSize;
  #footer: Uint8Array;

  constructor(file: ByteSource, table: VhdTable, space: FileSpace, footer: Uint8Array, header: Uint8Array) {
    super(file, table, space);
    this.#footer = footer;
    this.#header = header;
  }

  /** A differencing disk takes over whole bytes of its bitmaps, because libvhdi misreads a byte in which only some bits are set. */
  override async write(offset: number, buffers: readonly Uint8Array[], present: PresentDisk): Promise<void> {
    if (!this.table.differencing) return super.write(offset, buffers, present);
    const end = offset + totalLength(buffers);
    const before = new Uint8Array(offset % BITMAP_BYTE_SPAN);
    const after = new Uint8Array(Math.min(alignUp(end, BITMAP_BYTE_SPAN), this.table.size) - end);
    await present.read(offset - before.length, [before]);
    await present.read(end, [after]);
    await super.write(offset - before.length, [before, ...buffers, after], present);
  }

  protected checkSize(size: number): void {
    checkVhdSize(size);
  }

  /** An earlier writer may have been cut off with one footer missing or stale, or with entries past the disk's end. */
  protected async prepare(): Promise<void> {
    const { table } = this;
    await this.#storeFooters();
    for (let block = Math.ceil(table.size / table.blockSize); block < table.count; block++) {
      if ((await table.positionOf(block)) !== undefined) await table.setPosition(block, undefined);
      await this.storeIfCrowded();
    }
    if (table.entries.changedBytes > 0) await this.store();
  }

  protected async writeBlock(block: number, within: number, buffers: readonly Uint8Array[]): Promise<void> {
    const { table } = this;
    const write: Fill = (data) => this.file.write(data + within, buffers);
    let position = await table.positionOf(block);
    if (position === undefined) {
      if (!table.differencing) return this.replaceBlock(block, write);
      position = await this.#newBlock(block, 0, write);
    } else {
      await write(position + table.bitmapSize);
    }
    await table.markHeld(position, within, totalLength(buffers));
  }

  protected async replaceBlock(block: number, fill: Fill): Promise<void> {
    await this.#newBlock(block, 0xff, fill);
  }

  protected async discardBlock(block: number, _total: number, present: PresentDisk): Promise<void> {
    if ((await this.table.positionOf(block)) === undefined || (await this.parentHasData(block, present))) return;
    await this.begin();
    await this.#setBlock(block, undefined);
  }

  protected async addBlocks(first: number, limit: number, present: PresentDisk): Promise<void> {
    if (limit > this.table.count) await this.#moveTable(limit);
    for (let block = first; block < Math.min(limit, present.parentSize / this.table.blockSize); block++) {
      if (await this.parentHasData(block, present)) await this.replaceBlock(block, () => {});
    }
  }

  protected async removeBlocks(first: number, limit: number): Promise<void> {
    for (let block = first; block < limit; block++) await this.#setBlock(block, undefined);
    await this.store();
    await this.#storeHeader(this.table.offset, first);
  }

  protected async storeSize(size: number): Promise<void> {
    this.#footer = encodeFooter(size, Footer.read(this.#footer));
    await this.#storeFooters();
  }

  protected async storePages(): Promise<void> {
    const { file, table } = this;
    await file.flush();
    for (const [position, page] of [...table.bitmaps.changed, ...table.entries.changed]) await file.write(position, [page]);
    await file.flush();
  }

  /** The new footer is flushed before the old one goes. Otherwise a power cut could leave a guest's data where the footer is looked for. */
  protected async moveEnd(end: number): Promise<void> {
    const { file } = this;
    await file.write(end, [this.#footer]);
    await file.flush();
    if (file.size > end + VHD_SECTOR) await file.truncate(end + VHD_SECTOR);
  }

  /** Every byte of the new block's bitmap is `bits`. Returns the block's position. */
  async #newBlock(block: number, bits: number, fill: Fill): Promise<number> {
    const { bitmapSize } = this.table;
    const position = await this.allocate(this.#storedBlockSize, async (start) => {
      if (start / VHD_SECTOR >= UNALLOCATED) throw new Error(`${this.file.name} has reached the 2 TiB that a VHD's table can address`);
      await this.file.write(start, [new Uint8Array(bitmapSize).fill(bits)]);
      await fill(start + bitmapSize);
    });
    await this.#setBlock(block, position);
    return position;
  }

  async #setBlock(block: number, position: number | undefined): Promise<void> {
    const old = await this.table.positionOf(block);
    if (old === position) return;
    await this.table.setPosition(block, position);
    if (old !== undefined) this.space.release(old, this.#storedBlockSize);
  }

  /** Moves the table to make room for `count` entries. It cannot grow in place, because blocks follow it. */
  async #moveTable(count: number): Promise<void> {
    const { file, table } = this;
    await this.store();
    const old = await readBytes(file, table.offset, table.count * u32.size);
    const bytes = concatBytes([old, new Uint8Array(tableLength(count) - old.length).fill(0xff)]);
    const offset = await this.allocate(bytes.length, (position) => file.write(position, [bytes]));
    const oldOffset = table.offset;
    await this.critically(async () => {
      await file.flush();
      await this.#storeHeader(offset, count);
    });
    this.space.release(oldOffset, alignUp(old.length, VHD_SECTOR));
  }

  /** These fields and the checksum are all in the header's first sector, which is written whole or not at all. */
  async #storeHeader(tableOffset: number, tableEntries: number): Promise<void> {
    const header = this.#header;
    DynamicHeader.write(header, { tableOffset, tableEntries });
    DynamicHeader.write(header, { checksum: vhdChecksum(header, DynamicHeader.offsets.checksum) });
    await this.file.write(Number(Footer.read(this.#footer).headerOffset), [header.subarray(0, VHD_SECTOR)]);
    await this.file.flush();
    this.table.offset = tableOffset;
    this.table.count = tableEntries;
    this.table.entries.markStored();
  }

  async #storeFooters(): Promise<void> {
    await this.file.write(0, [this.#footer]);
    await this.moveEnd(this.space.end);
  }
}
