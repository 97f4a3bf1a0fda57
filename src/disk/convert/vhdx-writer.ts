import type { Guid } from "../../base/guid.ts";
import { alignUp, MiB } from "../../base/size.ts";
import { concatBytes, u64Number } from "../../base/wire.ts";
import type { SectorSize } from "../disk.ts";
import * as vhdx from "../formats/vhdx-format.ts";
import { BAT_ENTRY_SIZE, Metadata, MetadataFlag, Region, withChecksum } from "../formats/vhdx-format.ts";
import { forEachUnit, type ImageSink, type ImageWriter } from "./writer.ts";

const LOG_OFFSET = MiB;
const METADATA_OFFSET = 2 * MiB;
const BAT_OFFSET = 3 * MiB;
/** Blocks have 1 MiB, which suits Linux's file systems, unless there would be more than this many. */
const MAX_BLOCKS = 2 ** 20;

/** Writes a dynamic VHDX: headers, an empty log, metadata, the block table, and then the blocks. */
export class VhdxWriter implements ImageWriter {
  readonly #sink: ImageSink;
  readonly #size: number;
  readonly #sectorSize: SectorSize;
  readonly #diskId: Guid;
  readonly #blockSize: number;
  readonly #blocksPerBitmap: number;
  readonly #bat: Uint8Array;
  #lastBlock = -1;
  #fileSize: number;

  constructor(sink: ImageSink, size: number, sectorSize: SectorSize, diskId: Guid = crypto.randomUUID()) {
    vhdx.checkVhdxSize(size);
    this.#sink = sink;
    this.#size = size;
    this.#sectorSize = sectorSize;
    this.#diskId = diskId;
    this.#blockSize = Math.max(MiB, 2 ** Math.ceil(Math.log2(size / MAX_BLOCKS)));
    this.#blocksPerBitmap = (vhdx.SECTORS_PER_BITMAP * sectorSize) / this.#blockSize;
    const entries = vhdx.batIndex(Math.ceil(size / this.#blockSize), this.#blocksPerBitmap);
    this.#bat = new Uint8Array(alignUp(entries * BAT_ENTRY_SIZE, MiB));
    this.#fileSize = BAT_OFFSET + this.#bat.length;
  }

  write(offset: number, bytes: Uint8Array): Promise<void> {
    return forEachUnit(offset, bytes, this.#blockSize, async (block, within, part) => {
      if (block !== this.#lastBlock) {
        const at = vhdx.batIndex(block, this.#blocksPerBitmap) * BAT_ENTRY_SIZE;
        u64Number.set(this.#bat, at, this.#fileSize + vhdx.BlockState.PRESENT, true);
        this.#lastBlock = block;
        this.#fileSize += this.#blockSize;
      }
      await this.#sink.write(this.#fileSize - this.#blockSize + within, part);
    });
  }

  async finish(): Promise<void> {
    const sink = this.#sink;
    await sink.write(BAT_OFFSET, this.#bat);
    await sink.write(METADATA_OFFSET, this.#metadata());
    const regions = concatBytes([
      vhdx.RegionTable.encode({ signature: "regi", count: 2 }),
      vhdx.RegionEntry.encode({ id: Region.BAT, offset: BAT_OFFSET, length: this.#bat.length, required: 1 }),
      vhdx.RegionEntry.encode({ id: Region.METADATA, offset: METADATA_OFFSET, length: MiB, required: 1 }),
    ]);
    for (const offset of vhdx.REGION_TABLE_OFFSETS) await sink.write(offset, withChecksum(regions, vhdx.TABLE_SIZE));
    const ids = { fileWriteId: crypto.randomUUID(), dataWriteId: crypto.randomUUID() };
    for (const [index, offset] of vhdx.HEADER_OFFSETS.entries()) {
      const fields = { signature: "head", sequence: BigInt(index + 1), version: 1, logOffset: LOG_OFFSET, logLength: MiB };
      await sink.write(offset, withChecksum(vhdx.Header.encode({ ...fields, ...ids }), vhdx.HEADER_SIZE));
    }
    const creator = Array.from("tabvisor", (letter) => `${letter}\0`).join("");
    await sink.write(0, new TextEncoder().encode(`vhdxfile${creator}`));
    await sink.setSize(this.#fileSize);
  }

  #metadata(): Uint8Array {
    const items: [Guid, Uint8Array][] = [
      [Metadata.FILE_PARAMETERS, vhdx.FileParameters.encode({ blockSize: this.#blockSize })],
      [Metadata.DISK_SIZE, vhdx.DiskSize.encode({ size: this.#size })],
      [Metadata.DISK_ID, vhdx.DiskIdItem.encode({ id: this.#diskId })],
      [Metadata.LOGICAL_SECTOR_SIZE, vhdx.SectorSizeItem.encode({ size: this.#sectorSize })],
      [Metadata.PHYSICAL_SECTOR_SIZE, vhdx.SectorSizeItem.encode({ size: 4096 })],
    ];
    const table = new Uint8Array(vhdx.TABLE_SIZE);
    vhdx.MetadataTable.write(table, { signature: "metadata", count: items.length });
    let offset = table.length;
    for (const [index, [id, { length }]] of items.entries()) {
      const flags = MetadataFlag.REQUIRED | (id === Metadata.FILE_PARAMETERS ? 0 : MetadataFlag.VIRTUAL_DISK);
      const at = vhdx.MetadataTable.size + index * vhdx.MetadataEntry.size;
      vhdx.MetadataEntry.write(table, { id, offset, length, flags }, at);
      offset += length;
    }
    return concatBytes([table, ...items.map(([, bytes]) => bytes)]);
  }
}
