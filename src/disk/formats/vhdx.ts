import { type Guid, NIL_GUID, parseGuid } from "../../base/guid.ts";
import { KiB, MiB } from "../../base/size.ts";
import type { ValueOf } from "../../base/wire.ts";
import type { ByteSource } from "../byte-source.ts";
import type { Extent, SectorSize } from "../disk.ts";
import {
  bitRun,
  checkBudget,
  checkWithin,
  damaged,
  type MappedImage,
  type Mapping,
  type ParentLink,
  readPart,
  tableCache,
  unsupported,
} from "./mapped-disk.ts";
import * as vhdx from "./vhdx-format.ts";
import { BAT_ENTRY_SIZE, BlockState, FileFlag, Metadata, Region } from "./vhdx-format.ts";
import { replayLog } from "./vhdx-log.ts";

/** The block table and the sector bitmaps are read in pieces of this size. */
const PIECE_SIZE = 16 * KiB;
const ENTRIES_PER_PIECE = PIECE_SIZE / BAT_ENTRY_SIZE;
const MAX_METADATA_ITEM = MiB;

/** Those of a structure's copies that are whole. */
async function* validCopies(
  source: ByteSource,
  offsets: readonly number[],
  size: number,
  signature: string,
): AsyncGenerator<Uint8Array> {
  for (const offset of offsets) {
    const bytes = await readPart(source, offset, size, "its VHDX header section");
    const found = vhdx.RegionTable.read(bytes);
    if (found.signature === signature && found.checksum === vhdx.vhdxChecksum(bytes)) yield bytes;
  }
}

async function currentHeader(source: ByteSource): Promise<ValueOf<typeof vhdx.Header>> {
  let current: ValueOf<typeof vhdx.Header> | undefined;
  for await (const bytes of validCopies(source, vhdx.HEADER_OFFSETS, vhdx.HEADER_SIZE, "head")) {
    const header = vhdx.Header.read(bytes);
    if (!current || header.sequence > current.sequence) current = header;
  }
  if (!current) throw damaged(source, "the checksums of both VHDX headers are wrong");
  if (current.version !== 1) throw unsupported(source, `is a VHDX of version ${current.version}`);
  return current;
}

async function readRegions(source: ByteSource): Promise<{ bat: Extent; metadata: Extent }> {
  const { value: table } = await validCopies(source, vhdx.REGION_TABLE_OFFSETS, vhdx.TABLE_SIZE, "regi").next();
  if (!table) throw damaged(source, "the checksums of both VHDX region tables are wrong");
  const regions = new Map<Guid, Extent>();
  for (let index = 0; index < Math.min(vhdx.RegionTable.read(table).count, vhdx.MAX_TABLE_ENTRIES); index++) {
    const region = vhdx.RegionEntry.read(table, vhdx.RegionTable.size + index * vhdx.RegionEntry.size);
    const known = region.id === Region.BAT || region.id === Region.METADATA;
    if (!known && region.required & 1) throw unsupported(source, `needs the VHDX region ${region.id}`);
    regions.set(region.id, region);
  }
  const bat = regions.get(Region.BAT);
  const metadata = regions.get(Region.METADATA);
  if (!bat || !metadata) throw damaged(source, "it lacks its block table or its metadata");
  return { bat, metadata };
}

async function readMetadata(source: ByteSource, region: Extent): Promise<Map<Guid, Uint8Array>> {
  const table = await readPart(source, region.offset, vhdx.TABLE_SIZE, "its metadata");
  const { signature, count } = vhdx.MetadataTable.read(table);
  if (signature !== "metadata" || count > vhdx.MAX_TABLE_ENTRIES) throw damaged(source, "its metadata table is wrong");
  const items = new Map<Guid, Uint8Array>();
  for (let index = 0; index < count; index++) {
    const at = vhdx.MetadataTable.size + index * vhdx.MetadataEntry.size;
    const { id, offset, length, flags } = vhdx.MetadataEntry.read(table, at);
    if (!Object.values<Guid>(Metadata).includes(id) || flags & vhdx.MetadataFlag.USER) {
      if (flags & vhdx.MetadataFlag.REQUIRED) throw unsupported(source, `needs the VHDX metadata item ${id}`);
    } else if (items.has(id) || length > MAX_METADATA_ITEM || offset + length > region.length) {
      throw damaged(source, `its metadata item ${id} is wrong`);
    } else {
      items.set(id, await readPart(source, region.offset + offset, length, "its metadata"));
    }
  }
  return items;
}

function parentLink(source: ByteSource, locator: Uint8Array): ParentLink {
  const text = (at: number, length: number): string =>
    new TextDecoder("utf-16le").decode(locator.subarray(at, at + Math.min(length, 4 * KiB)));
  const values = new Map<string, string>();
  for (let index = 0; index < vhdx.ParentLocator.read(locator).count; index++) {
    const entry = vhdx.LocatorEntry.read(locator, vhdx.ParentLocator.size + index * vhdx.LocatorEntry.size);
    values.set(text(entry.keyOffset, entry.keyLength), text(entry.valueOffset, entry.valueLength));
  }
  const pick = (...keys: string[]): string[] => keys.flatMap((key) => values.get(key) || []);
  try {
    const ids = pick("parent_linkage", "parent_linkage2").map(parseGuid);
    return { paths: pick("relative_path", "absolute_win32_path", "volume_path"), ids };
  } catch {
    throw damaged(source, "the ID of its parent is not a GUID");
  }
}

interface Geometry {
  readonly size: number;
  readonly blockSize: number;
  readonly sectorSize: SectorSize;
}

/** The block allocation table, and the sector bitmaps that it points to. */
class BlockTable {
  readonly #source: ByteSource;
  readonly #region: Extent;
  readonly #geometry: Geometry;
  readonly #blocksPerBitmap: number;
  readonly #pieces = tableCache(PIECE_SIZE);

  constructor(source: ByteSource, region: Extent, geometry: Geometry) {
    this.#source = source;
    this.#region = region;
    this.#geometry = geometry;
    this.#blocksPerBitmap = (vhdx.SECTORS_PER_BITMAP * geometry.sectorSize) / geometry.blockSize;
  }

  async check(): Promise<void> {
    const { size, blockSize } = this.#geometry;
    const blocks = Math.ceil(size / blockSize);
    const needed = (vhdx.batIndex(blocks - 1, this.#blocksPerBitmap) + 1) * BAT_ENTRY_SIZE;
    if (needed > this.#region.length) throw damaged(this.#source, "its block table does not cover the disk");
    const length = Math.min(needed, checkBudget(this.#source));
    const table = await readPart(this.#source, this.#region.offset, length, "its block table");
    for (let block = 0; block < blocks; block++) {
      const index = vhdx.batIndex(block, this.#blocksPerBitmap);
      if (index * BAT_ENTRY_SIZE >= length) break;
      const { state, position } = vhdx.readBatEntry(table, index);
      if (state < BlockState.PRESENT) continue;
      checkWithin(this.#source, position, Math.min(blockSize, size - block * blockSize), "a block");
    }
  }

  async locate(offset: number, wanted: number): Promise<Mapping> {
    const { blockSize } = this.#geometry;
    const block = Math.floor(offset / blockSize);
    const within = offset % blockSize;
    const length = Math.min(wanted, blockSize - within);
    const { state, position } = await this.#entry(vhdx.batIndex(block, this.#blocksPerBitmap));
    if (state === BlockState.NOT_PRESENT) return { kind: "parent", length };
    if (state <= BlockState.UNMAPPED) return { kind: "zero", length };
    if (state < BlockState.PRESENT || position === 0) throw damaged(this.#source, `block ${block} has a wrong entry`);
    const run = state === BlockState.PRESENT ? { held: true, length } : await this.#sectorRun(offset, length);
    if (!run.held) return { kind: "parent", length: run.length };
    return { kind: "file", position: position + within, length: run.length };
  }

  /** How many bytes from `offset` on are all in this image, or all in its parent. */
  async #sectorRun(offset: number, length: number): Promise<{ held: boolean; length: number }> {
    const { sectorSize } = this.#geometry;
    const sector = offset / sectorSize;
    const group = Math.floor(sector / vhdx.SECTORS_PER_BITMAP);
    const { state, position } = await this.#entry((group + 1) * (this.#blocksPerBitmap + 1) - 1);
    if (state !== BlockState.PRESENT) throw damaged(this.#source, `sector bitmap ${group} is missing`);
    const bitsPerPiece = PIECE_SIZE * 8;
    const piece = Math.floor((sector % vhdx.SECTORS_PER_BITMAP) / bitsPerPiece);
    const bitmap = await this.#piece(position + piece * PIECE_SIZE, "a sector bitmap");
    const isHeld = (bit: number): boolean => (bitmap[bit >> 3]! & (1 << (bit & 7))) !== 0;
    const first = sector % bitsPerPiece;
    const count = bitRun(first, Math.min(first + length / sectorSize, bitsPerPiece), isHeld);
    return { held: isHeld(first), length: count * sectorSize };
  }

  async #entry(index: number): Promise<{ state: number; position: number }> {
    if (index * BAT_ENTRY_SIZE >= this.#region.length) throw damaged(this.#source, "its block table is too short");
    const start = this.#region.offset + Math.floor(index / ENTRIES_PER_PIECE) * PIECE_SIZE;
    return vhdx.readBatEntry(await this.#piece(start, "its block table"), index % ENTRIES_PER_PIECE);
  }

  #piece(position: number, what: string): Promise<Uint8Array> {
    return this.#pieces.get(position, () => readPart(this.#source, position, PIECE_SIZE, what));
  }
}

/** Also returns the file as its log leaves it, which is what the image's positions refer to. */
export async function readVhdx(file: ByteSource): Promise<{ source: ByteSource; image: MappedImage }> {
  const header = await currentHeader(file);
  const source = await replayLog(file, header);
  const regions = await readRegions(source);
  const items = await readMetadata(source, regions.metadata);
  const item = (id: Guid, what: string): Uint8Array => {
    const bytes = items.get(id);
    if (!bytes) throw damaged(source, `its metadata lacks the ${what}`);
    return bytes;
  };
  const { blockSize, flags } = vhdx.FileParameters.read(item(Metadata.FILE_PARAMETERS, "file parameters"));
  const { size } = vhdx.DiskSize.read(item(Metadata.DISK_SIZE, "disk size"));
  const sectorSize = vhdx.SectorSizeItem.read(item(Metadata.LOGICAL_SECTOR_SIZE, "sector size")).size;
  if (sectorSize !== 512 && sectorSize !== 4096) throw damaged(source, `its sectors have ${sectorSize} bytes`);
  if (size > vhdx.MAX_VHDX_SIZE || size % sectorSize !== 0) throw damaged(source, `its disk has ${size} bytes`);
  if (blockSize < MiB || blockSize > 256 * MiB || !Number.isInteger(Math.log2(blockSize))) {
    throw damaged(source, `its blocks have ${blockSize} bytes`);
  }
  const table = new BlockTable(source, regions.bat, { size, blockSize, sectorSize });
  if (size > 0) await table.check();

  const diskId = items.has(Metadata.DISK_ID) ? vhdx.DiskIdItem.read(item(Metadata.DISK_ID, "disk ID")).id : NIL_GUID;
  const differencing = (flags & FileFlag.HAS_PARENT) !== 0;
  const image: MappedImage = {
    format: "vhdx",
    variant: differencing ? "differencing" : flags & FileFlag.FIXED ? "fixed" : "dynamic",
    size,
    sectorSize,
    linkId: header.dataWriteId,
    diskId: diskId === NIL_GUID ? undefined : diskId,
    parent: differencing ? parentLink(source, item(Metadata.PARENT_LOCATOR, "parent locator")) : undefined,
    locate: (offset, length) => table.locate(offset, length),
  };
  return { source, image };
}
