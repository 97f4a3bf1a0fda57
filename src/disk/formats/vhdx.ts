import { type Guid, NIL_GUID, parseGuid } from "../../base/guid.ts";
import { KiB, MiB } from "../../base/size.ts";
import type { ByteSource } from "../byte-source.ts";
import type { Extent } from "../disk.ts";
import { damaged, type MappedImage, type ParentLink, readPart, unsupported } from "./mapped-disk.ts";
import * as vhdx from "./vhdx-format.ts";
import { FileFlag, Metadata, Region } from "./vhdx-format.ts";
import { readCopy, VhdxHeaders } from "./vhdx-headers.ts";
import { openVhdxWriter, type VhdxLayout } from "./vhdx-in-place.ts";
import { readLog, replayInFile, replayInMemory } from "./vhdx-log.ts";
import { VhdxTable } from "./vhdx-table.ts";

const MAX_METADATA_ITEM = MiB;

async function readRegions(source: ByteSource): Promise<Pick<VhdxLayout, "regionTable" | "regions" | "metadata"> & { bat: Extent }> {
  let regionTable: Uint8Array | undefined;
  for (const offset of vhdx.REGION_TABLE_OFFSETS) regionTable ??= await readCopy(source, offset, vhdx.TABLE_SIZE, "regi");
  if (!regionTable) throw damaged(source, "the checksums of both VHDX region tables are wrong");
  const regions = [];
  for (let index = 0; index < Math.min(vhdx.RegionTable.read(regionTable).count, vhdx.MAX_TABLE_ENTRIES); index++) {
    const region = vhdx.RegionEntry.read(regionTable, vhdx.RegionTable.size + index * vhdx.RegionEntry.size);
    const known = region.id === Region.BAT || region.id === Region.METADATA;
    if (!known && region.required & 1) throw unsupported(source, `needs the VHDX region ${region.id}`);
    regions.push(region);
  }
  const bat = regions.find(({ id }) => id === Region.BAT);
  const metadata = regions.find(({ id }) => id === Region.METADATA);
  if (!bat || !metadata) throw damaged(source, "it lacks its block table or its metadata");
  return { regionTable, regions, bat, metadata };
}

/** Gives every item's entry, and the values of the items that we know. */
async function readMetadata(source: ByteSource, region: Extent): Promise<{ items: VhdxLayout["items"]; values: Map<Guid, Uint8Array> }> {
  const table = await readPart(source, region.offset, vhdx.TABLE_SIZE, "its metadata");
  const { signature, count } = vhdx.MetadataTable.read(table);
  if (signature !== "metadata" || count > vhdx.MAX_TABLE_ENTRIES) throw damaged(source, "its metadata table is wrong");
  const entryAt = (index: number): number => vhdx.MetadataTable.size + index * vhdx.MetadataEntry.size;
  const items = Array.from({ length: count }, (_, index) => vhdx.MetadataEntry.read(table, entryAt(index)));
  const values = new Map<Guid, Uint8Array>();
  for (const { id, offset, length, flags } of items) {
    if (!Object.values<Guid>(Metadata).includes(id) || flags & vhdx.MetadataFlag.USER) {
      if (flags & vhdx.MetadataFlag.REQUIRED) throw unsupported(source, `needs the VHDX metadata item ${id}`);
    } else if (values.has(id) || length > MAX_METADATA_ITEM || offset + length > region.length) {
      throw damaged(source, `its metadata item ${id} is wrong`);
    } else {
      values.set(id, await readPart(source, region.offset + offset, length, "its metadata"));
    }
  }
  return { items, values };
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

/** Also returns the file as its log leaves it, which is what the image's positions refer to. A writable file gets its log replayed. */
export async function readVhdx(file: ByteSource): Promise<{ source: ByteSource; image: MappedImage }> {
  const headers = await VhdxHeaders.read(file);
  const replay = await readLog(file, headers.current);
  if (replay) {
    const source = replayInMemory(file, replay);
    // A writable file gets a writer's checks before its log is replayed, so that it is never changed and then refused.
    const image = await readImage(source, headers, file.writable);
    if (!file.writable) return { source, image };
    await replayInFile(file, headers, replay);
  }
  return { source: file, image: await readImage(file, headers, file.writable) };
}

async function readImage(source: ByteSource, headers: VhdxHeaders, forWriting: boolean): Promise<MappedImage> {
  const { bat, ...regions } = await readRegions(source);
  const { items, values } = await readMetadata(source, regions.metadata);
  const item = (id: Guid, what: string): Uint8Array => {
    const bytes = values.get(id);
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
  const table = new VhdxTable(source, bat, { size, blockSize, sectorSize });
  if (size > 0) await table.check();

  const diskId = values.has(Metadata.DISK_ID) ? vhdx.DiskIdItem.read(item(Metadata.DISK_ID, "disk ID")).id : NIL_GUID;
  const differencing = (flags & FileFlag.HAS_PARENT) !== 0;
  const variant = differencing ? "differencing" : flags & FileFlag.FIXED ? "fixed" : "dynamic";
  return {
    format: "vhdx",
    variant,
    get size() {
      return table.size;
    },
    sectorSize,
    get linkId() {
      return headers.current.dataWriteId;
    },
    diskId: diskId === NIL_GUID ? undefined : diskId,
    parent: differencing ? parentLink(source, item(Metadata.PARENT_LOCATOR, "parent locator")) : undefined,
    writer: forWriting ? await openVhdxWriter(source, { ...regions, variant, headers, items, table }) : undefined,
    locate: (offset, length) => table.locate(offset, length),
  };
}
