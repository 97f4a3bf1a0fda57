import { alignDown, alignUp, KiB } from "../../base/size.ts";
import { u32 } from "../../base/wire.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { bitRun, checkBudget, checkWithin, type Mapping } from "./mapped-disk.ts";
import type { BlockTable } from "./vhd-block-writer.ts";
import { type DynamicHeader, type Footer, UNALLOCATED, VHD_SECTOR, VhdType } from "./vhd-format.ts";
import { TablePages } from "./vhd-pages.ts";

const PAGE_SIZE = 16 * KiB;

/** The block allocation table of a dynamic or differencing VHD, and the bitmaps that start its blocks. */
export class VhdTable implements BlockTable {
  size: number;
  /** Where the table is in the file. */
  offset: number;
  /** How many entries the table has. A reader ignores those past the disk's end. */
  count: number;
  overwritable = false;
  readonly blockSize: number;
  /** A bitmap has a bit for each sector of its block, which says whether the block holds that sector. */
  readonly bitmapSize: number;
  readonly differencing: boolean;
  readonly entries: TablePages;
  readonly bitmaps: TablePages;
  readonly #source: ByteSource;

  constructor(source: ByteSource, { currentSize, type }: Footer, { tableOffset, tableEntries, blockSize }: DynamicHeader) {
    this.size = currentSize;
    this.offset = tableOffset;
    this.count = source.writable ? tableEntries : Math.ceil(currentSize / blockSize);
    this.blockSize = blockSize;
    this.bitmapSize = alignUp(Math.ceil(blockSize / VHD_SECTOR / 8), VHD_SECTOR);
    this.differencing = type === VhdType.DIFFERENCING;
    this.entries = new TablePages(source, PAGE_SIZE, "its block table");
    this.bitmaps = new TablePages(source, this.bitmapSize, "a block");
    this.#source = source;
  }

  /** Checks the disk's first blocks, or all of them if the file is writable, and gives `visit` the room that each needs. */
  async check(visit?: (position: number, length: number) => void): Promise<void> {
    const source = this.#source;
    checkWithin(source, this.offset, this.count * u32.size, "its block table");
    const budget = checkBudget(source);
    const checked = Math.min(Math.ceil(this.size / this.blockSize) * u32.size, source.writable ? Infinity : budget);
    for (let done = 0; done < checked; done += budget) {
      const piece = await readBytes(source, this.offset + done, Math.min(budget, checked - done));
      for (let at = 0; at < piece.length; at += u32.size) {
        const sector = u32.get(piece, at, false);
        if (sector === UNALLOCATED) continue;
        const length = this.bitmapSize + Math.min(this.blockSize, this.size - ((done + at) / u32.size) * this.blockSize);
        checkWithin(source, sector * VHD_SECTOR, length, "a block");
        visit?.(sector * VHD_SECTOR, length);
      }
    }
  }

  async locate(offset: number, wanted: number): Promise<Mapping> {
    const { blockSize, differencing, overwritable } = this;
    const within = offset % blockSize;
    const start = await this.positionOf(Math.floor(offset / blockSize));
    if (start === undefined) return { kind: "parent", length: blockSize - within };
    const position = start + this.bitmapSize + within;
    if (!differencing && !overwritable) return { kind: "file", position, length: blockSize - within };
    const bitmap = await this.bitmaps.read(start);
    const isHeld = (sector: number): boolean => (bitmap[sector >> 3]! & (0x80 >> (sector & 7))) !== 0;
    const first = within / VHD_SECTOR;
    const length = bitRun(first, Math.min(within + wanted, blockSize) / VHD_SECTOR, isHeld) * VHD_SECTOR;
    if (isHeld(first)) return { kind: "file", position, length, overwritable };
    // A dynamic disk stores zeros for such sectors. A write must still set their bits, because some readers go by those.
    return differencing ? { kind: "parent", length } : { kind: "file", position, length };
  }

  async positionOf(block: number): Promise<number | undefined> {
    const sector = u32.get(await this.entries.read(...this.#pageOf(block)), (block * u32.size) % PAGE_SIZE, false);
    return sector === UNALLOCATED ? undefined : sector * VHD_SECTOR;
  }

  async setPosition(block: number, position: number | undefined): Promise<void> {
    const page = await this.entries.edit(...this.#pageOf(block));
    u32.set(page, (block * u32.size) % PAGE_SIZE, position === undefined ? UNALLOCATED : position / VHD_SECTOR, false);
  }

  /** Records that the block at `position` holds a range of its bytes. */
  async markHeld(position: number, within: number, length: number): Promise<void> {
    const bitmap = await this.bitmaps.edit(position);
    const limit = (within + length) / VHD_SECTOR;
    for (let sector = within / VHD_SECTOR; sector < limit; sector++) bitmap[sector >> 3]! |= 0x80 >> (sector & 7);
  }

  #pageOf(block: number): [position: number, length: number] {
    const at = alignDown(block * u32.size, PAGE_SIZE);
    return [this.offset + at, Math.min(PAGE_SIZE, this.count * u32.size - at)];
  }
}
