import type { Guid } from "../../base/guid.ts";
import { alignDown, alignUp, KiB, MiB } from "../../base/size.ts";
import { u32, type ValueOf } from "../../base/wire.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { DiskLevel, SectorSize } from "../disk.ts";
import {
  bitRun,
  checkBudget,
  checkWithin,
  damaged,
  type MappedImage,
  type ParentLink,
  readPart,
  tableCache,
  unsupported,
} from "./mapped-disk.ts";
import { FlatDisk } from "./raw.ts";
import {
  DynamicHeader,
  encodeFooter,
  findFooter,
  type Footer,
  UNALLOCATED,
  VHD_SECTOR,
  vhdChecksum,
  VhdType,
} from "./vhd-format.ts";

/** The block table is read in pieces of this size. */
const PIECE_SIZE = 16 * KiB;
const MAX_LOCATOR_SIZE = 64 * KiB;

/** How each platform's locator is encoded. */
const LOCATOR_ENCODINGS = new Map([
  ["W2ru", "utf-16le"],
  ["W2ku", "utf-16le"],
  ["MacX", "utf-8"],
]);

export async function readFooter(source: ByteSource): Promise<Footer> {
  if (source.size < VHD_SECTOR) throw damaged(source, "it is cut short within its VHD footer");
  const found = findFooter(await readBytes(source, source.size - VHD_SECTOR, VHD_SECTOR));
  if (found?.footer.type === VhdType.FIXED) checkWithin(source, found.footer.currentSize, found.length, "its footer");
  if (found) return found.footer;
  // All but fixed disks start with a copy.
  const copy = findFooter(await readBytes(source, 0, VHD_SECTOR))?.footer;
  if (copy && copy.type !== VhdType.FIXED) return copy;
  throw damaged(source, "the checksum of its VHD footer is wrong");
}

export class FixedVhd extends FlatDisk {
  readonly linkId: Guid;
  readonly #footer: Footer;

  constructor(source: ByteSource, footer: Footer, sectorSize: SectorSize) {
    super(source, footer.currentSize, sectorSize);
    this.linkId = footer.id;
    this.#footer = footer;
  }

  get level(): DiskLevel {
    const { name, size, remote } = this.source;
    return { format: "vhd", variant: "fixed", name, storedBytes: size, remote };
  }

  /** In an order that leaves a valid footer at the end of the file at every moment. */
  async resize(sectorCount: number): Promise<void> {
    const size = sectorCount * this.sectorSize;
    await this.source.write(size, [encodeFooter(size, this.#footer)]);
    await this.flush();
    if (size > this.size) await this.source.write(this.size, [new Uint8Array(VHD_SECTOR)]);
    await this.source.truncate(size + VHD_SECTOR);
    this.size = size;
    await this.flush();
  }
}

/** Reads a dynamic or a differencing disk. */
export async function readSparseVhd(source: ByteSource, footer: Footer): Promise<MappedImage> {
  const { type, currentSize: size } = footer;
  if (type !== VhdType.DYNAMIC && type !== VhdType.DIFFERENCING) throw unsupported(source, `is a VHD of type ${type}`);
  const bytes = await readPart(source, Number(footer.headerOffset), DynamicHeader.size, "its header");
  const header = DynamicHeader.read(bytes);
  if (header.cookie !== "cxsparse" || header.checksum !== vhdChecksum(bytes, DynamicHeader.offsets.checksum)) {
    throw damaged(source, "the checksum of its VHD header is wrong");
  }
  const { blockSize } = header;
  if (blockSize < VHD_SECTOR || blockSize > 256 * MiB || !Number.isInteger(Math.log2(blockSize))) {
    throw damaged(source, `its blocks have ${blockSize} bytes`);
  }
  const blocks = Math.ceil(size / blockSize);
  if (blocks > header.tableEntries) throw damaged(source, "its block table does not cover the disk");
  const tableSize = blocks * u32.size;
  checkWithin(source, header.tableOffset, tableSize, "its block table");
  // A block starts with a bit for each of its sectors.
  const bitmapSize = alignUp(Math.ceil(blockSize / VHD_SECTOR / 8), VHD_SECTOR);
  const checked = await readBytes(source, header.tableOffset, Math.min(tableSize, checkBudget(source)));
  for (let block = 0; block * u32.size < checked.length; block++) {
    const sector = u32.get(checked, block * u32.size, false);
    const length = bitmapSize + Math.min(blockSize, size - block * blockSize);
    if (sector !== UNALLOCATED) checkWithin(source, sector * VHD_SECTOR, length, "a block");
  }

  const pieces = tableCache(PIECE_SIZE);
  const sectorOf = async (block: number): Promise<number> => {
    const at = alignDown(block * u32.size, PIECE_SIZE);
    const load = (): Promise<Uint8Array> => readBytes(source, header.tableOffset + at, Math.min(PIECE_SIZE, tableSize - at));
    return u32.get(await pieces.get(at, load), block * u32.size - at, false);
  };
  const bitmaps = tableCache(bitmapSize);
  const differencing = type === VhdType.DIFFERENCING;
  return {
    format: "vhd",
    variant: differencing ? "differencing" : "dynamic",
    size,
    linkId: footer.id,
    parent: differencing ? await parentLink(source, header) : undefined,
    async locate(offset, wanted) {
      const block = Math.floor(offset / blockSize);
      const within = offset % blockSize;
      const start = (await sectorOf(block)) * VHD_SECTOR;
      if (start === UNALLOCATED * VHD_SECTOR) return { kind: "parent", length: blockSize - within };
      const position = start + bitmapSize + within;
      if (!differencing) return { kind: "file", position, length: blockSize - within };
      const bitmap = await bitmaps.get(block, () => readPart(source, start, bitmapSize, "a block"));
      const isHeld = (sector: number): boolean => (bitmap[sector >> 3]! & (0x80 >> (sector & 7))) !== 0;
      const first = within / VHD_SECTOR;
      const length = bitRun(first, Math.min(within + wanted, blockSize) / VHD_SECTOR, isHeld) * VHD_SECTOR;
      return isHeld(first) ? { kind: "file", position, length } : { kind: "parent", length };
    },
  };
}

async function parentLink(source: ByteSource, header: ValueOf<typeof DynamicHeader>): Promise<ParentLink> {
  const decode = (bytes: Uint8Array, encoding: string): string => new TextDecoder(encoding).decode(bytes).split("\0")[0]!;
  const paths: string[] = [];
  for (const { platform, offset, length } of header.locators) {
    const encoding = LOCATOR_ENCODINGS.get(platform);
    if (!encoding || length > MAX_LOCATOR_SIZE) continue;
    paths.push(decode(await readPart(source, offset, length, "a parent locator"), encoding));
  }
  return { paths: [...paths, decode(header.parentName, "utf-16be")], ids: [header.parentId] };
}
