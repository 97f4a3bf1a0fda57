// Finds the partitions of a medium. A table that is damaged counts as absent.

import { crc32 } from "../../base/crc32.ts";
import { guidToBytes, NIL_GUID } from "../../base/guid.ts";
import { MiB } from "../../base/size.ts";
import { u16, u32, type ValueOf } from "../../base/wire.ts";
import { CdromNode, HardDriveNode, Node, type PathNode } from "./device-path.ts";
import { DISC_BLOCK_SIZE, type Medium } from "./medium.ts";
import * as format from "./partition-formats.ts";

export interface Partition {
  readonly scheme: "gpt" | "mbr" | "el-torito";
  /** The offset and size are in bytes. */
  readonly offset: number;
  readonly size: number;
  /** Whether the partition is marked as holding EFI loaders. */
  readonly system: boolean;
  readonly node: PathNode;
  /** Its entry in the table. */
  readonly entry: Uint8Array;
}

export const MAX_PARTITIONS = 128;
const MAX_GPT_TABLE_SIZE = 1 * MiB;
const GPT_NO_BLOCK_IO = 2n;
const MBR_EXTENDED = [0x05, 0x0f, 0x85];
const FIRST_LOGICAL_NUMBER = 5;
const FIRST_DESCRIPTOR = 16;
const MAX_DESCRIPTORS = 32;
const Descriptor = { boot: 0, last: 255 };
const Catalog = { validation: 0x01, bootable: 0x88, section: 0x90, lastSection: 0x91, sectorSize: 512 };
/** The size of each kind of floppy disk that an El Torito entry can emulate. */
const FLOPPY_SIZES = [0, 1_228_800, 1_474_560, 2_949_120];

type MbrEntry = ValueOf<typeof format.MbrEntry>;

/** A GPT whose checksums are right. */
interface GptTable {
  readonly header: Uint8Array;
  /** Every entry, including the unused ones. */
  readonly entries: Uint8Array[];
}

async function readGptAt(medium: Medium, lba: number): Promise<GptTable | undefined> {
  const { blockSize, size } = medium;
  if (lba < 1 || (lba + 1) * blockSize > size) return undefined;
  const block = await medium.read(lba * blockSize, blockSize);
  const header = format.GptHeader.read(block);
  if (header.signature !== format.GPT_SIGNATURE || header.ownLba !== lba || header.size < format.GptHeader.size || header.size > blockSize)
    return undefined;
  const headerBytes = block.slice(0, format.GptHeader.size);
  format.GptHeader.write(block, { crc: 0 });
  const tableSize = header.entryCount * header.entrySize;
  const fits =
    header.entrySize >= format.GptEntry.size && tableSize <= MAX_GPT_TABLE_SIZE && header.entriesLba * blockSize + tableSize <= size;
  if (!fits || crc32(block.subarray(0, header.size)) !== header.crc) return undefined;
  const table = await medium.read(header.entriesLba * blockSize, tableSize);
  if (crc32(table) !== header.entriesCrc) return undefined;
  const { entryCount, entrySize } = header;
  return {
    header: headerBytes,
    entries: Array.from({ length: entryCount }, (_, index) => table.subarray(index * entrySize, (index + 1) * entrySize)),
  };
}

function partitionsOfGpt({ blockSize, size }: Medium, table: GptTable): Partition[] {
  const header = format.GptHeader.read(table.header);
  const partitions: Partition[] = [];
  for (let index = 0; index < header.entryCount && partitions.length < MAX_PARTITIONS; index++) {
    const entry = table.entries[index]!.slice(0, format.GptEntry.size);
    const { type, id, first, last, attributes } = format.GptEntry.read(entry);
    if (type === NIL_GUID || attributes & GPT_NO_BLOCK_IO) continue;
    if (first > last || first < header.firstUsable || last > header.lastUsable || (last + 1) * blockSize > size) continue;
    const count = last - first + 1;
    const data = HardDriveNode.encode({
      number: index + 1,
      start: first,
      size: count,
      signature: guidToBytes(id),
      format: 2,
      signatureType: 2,
    });
    const system = type === format.EFI_SYSTEM_PARTITION;
    partitions.push({
      scheme: "gpt",
      offset: first * blockSize,
      size: count * blockSize,
      system,
      node: { kind: Node.hardDrive, data },
      entry,
    });
  }
  return partitions;
}

async function readMbr(medium: Medium, lba: number): Promise<ValueOf<typeof format.Mbr> | undefined> {
  if (lba * medium.blockSize + format.Mbr.size > medium.size) return undefined;
  const mbr = format.Mbr.read(await medium.read(lba * medium.blockSize, format.Mbr.size));
  return mbr.signature === format.BOOT_SIGNATURE ? mbr : undefined;
}

async function findGpt(medium: Medium): Promise<GptTable | undefined> {
  if (!(await readMbr(medium, 0))?.entries.some(({ type }) => type === format.MBR_PROTECTIVE)) return undefined;
  return (await readGptAt(medium, 1)) ?? readGptAt(medium, Math.floor(medium.size / medium.blockSize) - 1);
}

async function readGpt(medium: Medium): Promise<Partition[] | undefined> {
  const table = await findGpt(medium);
  return table && partitionsOfGpt(medium, table);
}

/** The header of a medium's GPT, and the entries that are in use, as they are on the medium. */
export async function readGptTable(medium: Medium): Promise<GptTable | undefined> {
  const table = await findGpt(medium);
  return table && { ...table, entries: table.entries.filter((entry) => format.GptEntry.read(entry).type !== NIL_GUID) };
}

async function readMbrPartitions(medium: Medium): Promise<Partition[]> {
  const { blockSize } = medium;
  const mbr = await readMbr(medium, 0);
  // On a FAT volume with no partitions, boot code may occupy the place of the partition table, so the entries are checked.
  if (!mbr || mbr.entries.some(({ active }) => active & 0x7f)) return [];
  const partitions: Partition[] = [];
  const add = (number: number, entry: MbrEntry, base: number): void => {
    const { type, count } = entry;
    const start = base + entry.start;
    if (type === 0 || type === format.MBR_PROTECTIVE || start === 0 || count === 0 || (start + count) * blockSize > medium.size) return;
    const data = HardDriveNode.encode({ number, start, size: count, signature: mbr.diskId, format: 1, signatureType: 1 });
    const place = { offset: start * blockSize, size: count * blockSize };
    partitions.push({
      scheme: "mbr",
      ...place,
      system: type === format.TYPE_EFI,
      node: { kind: Node.hardDrive, data },
      entry: format.MbrEntry.encode(entry),
    });
  };
  for (const [index, entry] of mbr.entries.entries()) if (!MBR_EXTENDED.includes(entry.type)) add(index + 1, entry, 0);

  const extended = mbr.entries.find(({ type }) => MBR_EXTENDED.includes(type))?.start;
  const seen = new Set([0]);
  for (let lba = extended ?? 0, number = FIRST_LOGICAL_NUMBER; !seen.has(lba) && number <= MAX_PARTITIONS; number++) {
    seen.add(lba);
    const [logical, next] = (await readMbr(medium, lba))?.entries ?? [];
    if (logical) add(number, logical, lba);
    if (next && MBR_EXTENDED.includes(next.type)) lba = extended! + next.start;
  }
  return partitions;
}

async function readCatalog(medium: Medium): Promise<Uint8Array | undefined> {
  const readBlock = async (block: number): Promise<Uint8Array | undefined> =>
    (block + 1) * DISC_BLOCK_SIZE <= medium.size ? medium.read(block * DISC_BLOCK_SIZE, DISC_BLOCK_SIZE) : undefined;
  for (let block = FIRST_DESCRIPTOR; block < FIRST_DESCRIPTOR + MAX_DESCRIPTORS; block++) {
    const bytes = await readBlock(block);
    const descriptor = bytes && format.VolumeDescriptor.read(bytes);
    if (descriptor?.id !== "CD001" || descriptor.type === Descriptor.last) break;
    if (descriptor.type === Descriptor.boot && descriptor.system.startsWith("EL TORITO SPECIFICATION"))
      return readBlock(descriptor.catalog);
  }
  return undefined;
}

/** The catalogue's 16-bit sector count is too small for a large image, so the size that the FAT volume states is considered too. */
async function bootImageSize(medium: Medium, { start, sectors, emulation }: ValueOf<typeof format.CatalogEntry>): Promise<number> {
  const rest = medium.size - start * DISC_BLOCK_SIZE;
  if (rest < DISC_BLOCK_SIZE) return 0;
  const boot = await medium.read(start * DISC_BLOCK_SIZE, Catalog.sectorSize);
  const isFat = format.Mbr.read(boot).signature === format.BOOT_SIGNATURE;
  const volume = isFat ? u16.get(boot, 11, true) * (u16.get(boot, 19, true) || u32.get(boot, 32, true)) : 0;
  const listed = FLOPPY_SIZES[emulation & 0xf] || (sectors < 2 ? rest : sectors * Catalog.sectorSize);
  return Math.min(Math.ceil(Math.max(listed, volume) / DISC_BLOCK_SIZE), Math.floor(rest / DISC_BLOCK_SIZE)) * DISC_BLOCK_SIZE;
}

async function readElTorito(medium: Medium): Promise<Partition[]> {
  const catalog = await readCatalog(medium);
  const first = catalog && format.CatalogHeader.read(catalog);
  if (!catalog || first?.kind !== Catalog.validation || first.signature !== format.BOOT_SIGNATURE) return [];
  const partitions: Partition[] = [];
  let { platform } = first;
  for (let at = format.CatalogHeader.size, index = 0; at < catalog.length; at += format.CatalogEntry.size) {
    const entry = format.CatalogEntry.read(catalog, at);
    if (entry.kind === Catalog.section || entry.kind === Catalog.lastSection) platform = format.CatalogHeader.read(catalog, at).platform;
    if (entry.kind !== Catalog.bootable || entry.start === 0) continue;
    const size = await bootImageSize(medium, entry);
    const offset = entry.start * DISC_BLOCK_SIZE;
    const node = {
      kind: Node.cdrom,
      data: CdromNode.encode({ entry: index++, start: Math.floor(offset / medium.blockSize), size: Math.floor(size / medium.blockSize) }),
    };
    if (size > 0)
      partitions.push({ scheme: "el-torito", offset, size, system: platform === format.TYPE_EFI, node, entry: new Uint8Array() });
  }
  return partitions;
}

/** Returns the partitions of the first scheme that has any. The specification's order is GPT, El Torito, MBR. */
export async function findPartitions(medium: Medium): Promise<Partition[]> {
  const gpt = await readGpt(medium);
  if (gpt) return gpt;
  const images = await readElTorito(medium);
  // A hybrid disc may list only a BIOS image, and keep its EFI partition in the MBR.
  if (images.some(({ system }) => system) || medium.blockSize === DISC_BLOCK_SIZE) return images;
  const partitions = await readMbrPartitions(medium);
  return partitions.length > 0 ? partitions : images;
}
