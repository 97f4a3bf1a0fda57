import { crc32 } from "../../src/base/crc32.ts";
import { alignUp, MiB } from "../../src/base/size.ts";
import * as format from "../../src/firmware/uefi/partition-formats.ts";
import type { SparseImage } from "../../src/guests/image/content.ts";

const SECTOR = 512;
const ENTRY_COUNT = 128;
const TABLE_SECTORS = (ENTRY_COUNT * format.GptEntry.size) / SECTOR;
const LINUX_DATA = "0fc63daf-8483-4772-8e79-3d69d8477de4";

/** Of the disk for 0, and else of that partition. They are fixed, so that a build can be repeated. */
export function gptId(number: number): string {
  return `7ab7150e-d15c-4000-8000-${String(number).padStart(12, "0")}`;
}

export function wholeImage(bytes: Uint8Array): SparseImage {
  return { size: bytes.length, pieces: [{ offset: 0, bytes }] };
}

export function flatten({ size, pieces }: SparseImage): Buffer {
  const image = Buffer.alloc(size);
  for (const { offset, bytes } of pieces) image.set(bytes, offset);
  return image;
}

/** A disk with an EFI system partition, and then Linux's. Each starts on a whole MiB. */
export function writeGpt(system: SparseImage, ...others: SparseImage[]): SparseImage {
  const pieces: SparseImage["pieces"] = [];
  const table = new Uint8Array(TABLE_SECTORS * SECTOR);
  let start = MiB;
  for (const [index, partition] of [system, ...others].entries()) {
    pieces.push(...partition.pieces.map(({ offset, bytes }) => ({ offset: start + offset, bytes })));
    const place = { first: start / SECTOR, last: (start + partition.size) / SECTOR - 1 };
    format.GptEntry.write(
      table,
      { type: index === 0 ? format.EFI_SYSTEM_PARTITION : LINUX_DATA, id: gptId(index + 1), ...place },
      index * format.GptEntry.size,
    );
    start = alignUp(start + partition.size, MiB);
  }
  const size = start + MiB;
  const last = size / SECTOR - 1;
  const addCopy = (ownLba: number, otherLba: number, entriesLba: number): void => {
    const entries = { entriesLba, entryCount: ENTRY_COUNT, entrySize: format.GptEntry.size, entriesCrc: crc32(table) };
    const usable = { firstUsable: 2 + TABLE_SECTORS, lastUsable: last - 1 - TABLE_SECTORS };
    const header = format.GptHeader.encode({
      signature: format.GPT_SIGNATURE,
      revision: 0x1_0000,
      size: format.GptHeader.size,
      ownLba,
      otherLba,
      diskId: gptId(0),
      ...usable,
      ...entries,
    });
    format.GptHeader.write(header, { crc: crc32(header) });
    pieces.push({ offset: ownLba * SECTOR, bytes: header }, { offset: entriesLba * SECTOR, bytes: table });
  };
  addCopy(1, last, 2);
  addCopy(last, 1, last - TABLE_SECTORS);
  const protective = {
    firstChs: Uint8Array.of(0, 2, 0),
    type: format.MBR_PROTECTIVE,
    lastChs: Uint8Array.of(0xff, 0xff, 0xff),
    start: 1,
    count: last,
  };
  pieces.push({ offset: 0, bytes: format.Mbr.encode({ entries: [protective], signature: format.BOOT_SIGNATURE }) });
  return { size, pieces: pieces.sort((a, b) => a.offset - b.offset) };
}
