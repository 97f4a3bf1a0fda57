import { toFatTime } from "../../src/firmware/uefi/fat/directory.ts";
import { Attribute, BootSector } from "../../src/firmware/uefi/fat/format.ts";
import { FatVolume } from "../../src/firmware/uefi/fat/volume.ts";
import { memoryMedium } from "../../src/firmware/uefi/medium.ts";
import { type FileTree, FileType } from "./tree.ts";

const SECTOR = 512;
const SECTORS_PER_CLUSTER = 8;
const ROOT_ENTRIES = 512;
const FIXED_DISK = 0xf8;
/** What FAT16's count of clusters allows. */
const [MIN_SIZE, MAX_SIZE] = [17 * 2 ** 20, 255 * 2 ** 20];

function format(size: number): Buffer {
  const image = Buffer.alloc(size);
  const sectorCount = size / SECTOR;
  const smallTableSectors = Math.ceil(((sectorCount / SECTORS_PER_CLUSTER) * 2) / SECTOR);
  const layout = {
    sectorSize: SECTOR,
    sectorsPerCluster: SECTORS_PER_CLUSTER,
    reservedSectors: 8,
    tables: 2,
    rootEntries: ROOT_ENTRIES,
    smallTableSectors,
  };
  BootSector.write(image, {
    jump: Uint8Array.of(0xeb, 0x3c, 0x90),
    system: Buffer.from("tabvisor"),
    media: FIXED_DISK,
    sectorsPerTrack: 32,
    heads: 64,
    sectorCount,
    ...layout,
  });
  image.write("\x80\0\x29tabvNO NAME    FAT16   ", BootSector.offsets.tableSectors, "latin1");
  image.writeUInt16LE(0xaa55, SECTOR - 2);
  // The first two entries of a table stand for no cluster.
  for (let table = 0; table < layout.tables; table++)
    image.set([FIXED_DISK, 0xff, 0xff, 0xff], (layout.reservedSectors + table * smallTableSectors) * SECTOR);
  return image;
}

/** A FAT16 volume, written by the firmware's own driver. Each file is in one piece. */
export async function writeFat(tree: FileTree, size: number): Promise<Buffer> {
  if (size < MIN_SIZE || size > MAX_SIZE) throw new Error(`a FAT16 volume cannot have ${size} bytes`);
  const image = format(size);
  const volume = (await FatVolume.open(memoryMedium(image)))!;
  const time = toFatTime(tree.mtime * 1000);
  for (const [path, { type, data }] of tree.walk()) {
    const names = path.split("/");
    const directory = (await volume.find(names.slice(0, -1)))!;
    const entry = await volume.create(directory, names.at(-1)!, type === FileType.directory ? Attribute.directory : 0, time);
    if (type !== FileType.directory) await volume.write(entry, 0, data, time);
  }
  return image;
}
