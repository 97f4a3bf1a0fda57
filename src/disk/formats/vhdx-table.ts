import { alignDown, MiB } from "../../base/size.ts";
import { u64Number } from "../../base/wire.ts";
import type { ByteSource } from "../byte-source.ts";
import type { Extent, SectorSize } from "../disk.ts";
import { bitRun, checkBudget, checkWithin, damaged, type Mapping, readPart } from "./mapped-disk.ts";
import type { BlockTable } from "./vhd-block-writer.ts";
import { TablePages } from "./vhd-pages.ts";
import { BAT_ENTRY_SIZE, type BatEntry, batIndex, BlockState, LOG_SECTOR, readBatEntry, SECTORS_PER_BITMAP } from "./vhdx-format.ts";

/** The log carries pages of this size. */
const PAGE_SIZE = LOG_SECTOR;
const ENTRIES_PER_PAGE = PAGE_SIZE / BAT_ENTRY_SIZE;
const BITS_PER_PAGE = PAGE_SIZE * 8;

export const BITMAP_SIZE = MiB;

interface Geometry {
  readonly size: number;
  readonly blockSize: number;
  readonly sectorSize: SectorSize;
}

export interface ScannedEntry extends BatEntry {
  readonly index: number;
  readonly isBitmap: boolean;
  /** The entry's block, or the first block of its bitmap. */
  readonly block: number;
  /** How many bytes of its block or bitmap the disk uses. It is 0 for an entry past the disk's end. */
  readonly usedLength: number;
}

/** A VHDX's block allocation table, and the sector bitmaps that it points to. */
export class VhdxTable implements BlockTable {
  size: number;
  region: Extent;
  overwritable = false;
  readonly blockSize: number;
  readonly blocksPerBitmap: number;
  readonly entries: TablePages;
  readonly bitmaps: TablePages;
  readonly #source: ByteSource;
  readonly #sectorSize: SectorSize;

  constructor(source: ByteSource, region: Extent, { size, blockSize, sectorSize }: Geometry) {
    this.size = size;
    this.region = region;
    this.blockSize = blockSize;
    this.blocksPerBitmap = (SECTORS_PER_BITMAP * sectorSize) / blockSize;
    this.entries = new TablePages(source, PAGE_SIZE, "its block table");
    this.bitmaps = new TablePages(source, PAGE_SIZE, "a sector bitmap");
    this.#source = source;
    this.#sectorSize = sectorSize;
  }

  blockIndex(block: number): number {
    return batIndex(block, this.blocksPerBitmap);
  }

  /** The index of the entry for the bitmap that has a block's sectors. */
  bitmapIndex(block: number): number {
    return (Math.floor(block / this.blocksPerBitmap) + 1) * (this.blocksPerBitmap + 1) - 1;
  }

  /** Checks the first entries. */
  async check(): Promise<void> {
    const needed = (this.blockIndex(Math.ceil(this.size / this.blockSize) - 1) + 1) * BAT_ENTRY_SIZE;
    if (needed > this.region.length) throw damaged(this.#source, "its block table does not cover the disk");
    await this.scan(Math.min(needed, checkBudget(this.#source)), ({ state, position, isBitmap, usedLength }) => {
      if (!isBitmap && state >= BlockState.PRESENT) checkWithin(this.#source, position, usedLength, "a block");
    });
  }

  /** Visits the entries that are not all zeros, in the first `length` bytes of the table as the file has it. */
  async scan(length: number, visit: (entry: ScannedEntry) => void | Promise<void>): Promise<void> {
    const { blocksPerBitmap, blockSize } = this;
    for (let done = 0; done < length; done += MiB) {
      const piece = await readPart(this.#source, this.region.offset + done, Math.min(MiB, length - done), "its block table");
      for (let within = 0; within * BAT_ENTRY_SIZE < piece.length; within++) {
        const { state, position } = readBatEntry(piece, within);
        if (state === BlockState.NOT_PRESENT && position === 0) continue;
        const index = done / BAT_ENTRY_SIZE + within;
        const group = Math.floor(index / (blocksPerBitmap + 1));
        const isBitmap = index % (blocksPerBitmap + 1) === blocksPerBitmap;
        const block = isBitmap ? group * blocksPerBitmap : index - group;
        const left = Math.max(this.size - block * blockSize, 0);
        const usedLength = isBitmap && left > 0 ? BITMAP_SIZE : Math.min(left, blockSize);
        const visiting = visit({ index, state, position, isBitmap, block, usedLength });
        if (visiting) await visiting;
      }
    }
  }

  async locate(offset: number, wanted: number): Promise<Mapping> {
    const { blockSize, overwritable } = this;
    const block = Math.floor(offset / blockSize);
    const within = offset % blockSize;
    const length = Math.min(wanted, blockSize - within);
    const { state, position } = await this.entry(this.blockIndex(block));
    if (state === BlockState.NOT_PRESENT) return { kind: "parent", length };
    if (state <= BlockState.UNMAPPED) return { kind: "zero", length };
    if (state < BlockState.PRESENT || position === 0) throw damaged(this.#source, `block ${block} has a wrong entry`);
    const run = state === BlockState.PRESENT ? { held: true, length } : await this.#sectorRun(offset, length);
    if (!run.held) return { kind: "parent", length: run.length };
    return { kind: "file", position: position + within, length: run.length, overwritable };
  }

  async positionOf(block: number): Promise<number | undefined> {
    const { state, position } = await this.entry(this.blockIndex(block));
    return state >= BlockState.PRESENT ? position : undefined;
  }

  async entry(index: number): Promise<BatEntry> {
    return readBatEntry(await this.entries.read(this.#entryPage(index)), index % ENTRIES_PER_PAGE);
  }

  async setEntry(index: number, { state, position }: BatEntry): Promise<void> {
    u64Number.set(await this.entries.edit(this.#entryPage(index)), (index % ENTRIES_PER_PAGE) * BAT_ENTRY_SIZE, position + state, true);
  }

  /** Records in the sector bitmap whether this image holds a range of the disk. Returns the positions of the pages that it edits. */
  async markHeld(offset: number, length: number, held: boolean): Promise<number[]> {
    const positions: number[] = [];
    for (const end = offset + length; offset < end;) {
      const { position, first, limit } = await this.#bitsOf(offset, end - offset);
      const page = await this.bitmaps.edit(position);
      for (let bit = first; bit < limit; bit++) {
        if (held) page[bit >> 3]! |= 1 << (bit & 7);
        else page[bit >> 3]! &= ~(1 << (bit & 7));
      }
      offset += (limit - first) * this.#sectorSize;
      positions.push(position);
    }
    return positions;
  }

  /** How many bytes from `offset` on are all in this image, or all in its parent. */
  async #sectorRun(offset: number, length: number): Promise<{ held: boolean; length: number }> {
    const { position, first, limit } = await this.#bitsOf(offset, length);
    const page = await this.bitmaps.read(position);
    const isHeld = (bit: number): boolean => (page[bit >> 3]! & (1 << (bit & 7))) !== 0;
    return { held: isHeld(first), length: bitRun(first, limit, isHeld) * this.#sectorSize };
  }

  /** The page of a sector bitmap where a range of the disk begins, and the bits that the range has in that page. */
  async #bitsOf(offset: number, length: number): Promise<{ position: number; first: number; limit: number }> {
    const sector = offset / this.#sectorSize;
    const { state, position } = await this.entry(this.bitmapIndex(Math.floor(offset / this.blockSize)));
    if (state !== BlockState.PRESENT) throw damaged(this.#source, `sector bitmap ${Math.floor(sector / SECTORS_PER_BITMAP)} is missing`);
    const first = sector % BITS_PER_PAGE;
    const limit = Math.min(first + length / this.#sectorSize, BITS_PER_PAGE);
    return { position: position + ((sector % SECTORS_PER_BITMAP) - first) / 8, first, limit };
  }

  #entryPage(index: number): number {
    if (index * BAT_ENTRY_SIZE >= this.region.length) throw damaged(this.#source, "its block table is too short");
    return this.region.offset + alignDown(index * BAT_ENTRY_SIZE, PAGE_SIZE);
  }
}
