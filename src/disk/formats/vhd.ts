import type { Guid } from "../../base/guid.ts";
import { KiB, MiB } from "../../base/size.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import type { DiskLevel, SectorSize } from "../disk.ts";
import { checkWithin, damaged, type MappedImage, type ParentLink, readPart, unsupported } from "./mapped-disk.ts";
import { FlatDisk } from "./raw.ts";
import { DynamicHeader, encodeFooter, findFooter, type Footer, VHD_SECTOR, vhdChecksum, VhdType } from "./vhd-format.ts";
import { openVhdWriter } from "./vhd-in-place.ts";
import { VhdTable } from "./vhd-table.ts";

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
  // Every VHD but a fixed one starts with a copy of its footer.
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

  /** The steps are ordered so that the file ends with a valid footer at every moment. */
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
  if (Math.ceil(size / blockSize) > header.tableEntries) throw damaged(source, "its block table does not cover the disk");
  const table = new VhdTable(source, footer, header);
  if (!source.writable) await table.check();
  return {
    format: "vhd",
    variant: table.differencing ? "differencing" : "dynamic",
    get size() {
      return table.size;
    },
    linkId: footer.id,
    parent: table.differencing ? await parentLink(source, header) : undefined,
    writer: source.writable ? await openVhdWriter(source, footer, bytes, table) : undefined,
    locate: (offset, length) => table.locate(offset, length),
  };
}

async function parentLink(source: ByteSource, header: DynamicHeader): Promise<ParentLink> {
  const decode = (bytes: Uint8Array, encoding: string): string => new TextDecoder(encoding).decode(bytes).split("\0")[0]!;
  const paths: string[] = [];
  for (const { platform, offset, length } of header.locators) {
    const encoding = LOCATOR_ENCODINGS.get(platform);
    if (!encoding || length > MAX_LOCATOR_SIZE) continue;
    paths.push(decode(await readPart(source, offset, length, "a parent locator"), encoding));
  }
  return { paths: [...paths, decode(header.parentName, "utf-16be")], ids: [header.parentId] };
}
