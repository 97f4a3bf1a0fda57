// A qcow2 file may hold bitmaps of what has been written since some moment. Incremental backups copy only what they mark.

import { alignUp, MiB } from "../../base/size.ts";
import { u64Number, type ValueOf } from "../../base/wire.ts";
import { type ByteSource, readBytes } from "../byte-source.ts";
import { damaged } from "./mapped-disk.ts";
import * as qcow from "./qcow2-format.ts";
import { Bitmap, BitmapFlag, ENTRY_SIZE } from "./qcow2-format.ts";
import type { Layout } from "./qcow2-header.ts";

/** This is the same limit as QEMU's. */
const MAX_DIRECTORY_SIZE = 64 * MiB;

export type DirtyBitmap = ValueOf<typeof Bitmap>;

/** `claim` is told where the directory of the bitmaps is, and throws unless that is in the file. */
export async function readBitmaps(
  source: ByteSource,
  { v3, extensions }: Layout,
  claim: (offset: number, length: number, what: string) => void,
): Promise<DirtyBitmap[]> {
  const extension = extensions.get(qcow.ExtensionType.BITMAPS);
  if (!extension || !v3 || !(v3.autoclear & qcow.Autoclear.BITMAPS)) return [];
  const { count, directorySize, directoryOffset } = qcow.BitmapsExtension.read(extension);
  if (directorySize > MAX_DIRECTORY_SIZE) throw damaged(source, "its bitmap directory is too long");
  claim(directoryOffset, directorySize, "its bitmap directory");
  const directory = await readBytes(source, directoryOffset, directorySize);
  const bitmaps: DirtyBitmap[] = [];
  for (let at = 0; bitmaps.length < count;) {
    const bitmap = Bitmap.read(directory, at);
    bitmaps.push(bitmap);
    at += alignUp(Bitmap.size + bitmap.extraLength + bitmap.nameLength, 8);
  }
  return bitmaps;
}

/**
 * Marks the whole disk as written, if the bitmap is one that tracks writes. The next backup then misses nothing. This only sets bits,
 * where they lie, so a crash may interrupt it anywhere.
 */
export async function markAllWritten(source: ByteSource, { header, clusterSize }: Layout, bitmap: DirtyBitmap): Promise<void> {
  const { flags, tableOffset, tableEntries, granularityBits } = bitmap;
  if (!(flags & BitmapFlag.TRACKS_WRITES) || flags & BitmapFlag.IN_USE || tableEntries === 0) return;
  const table = await readBytes(source, tableOffset, tableEntries * ENTRY_SIZE);
  let bitsLeft = Math.ceil(header.size / 2 ** granularityBits);
  for (let at = 0; at < table.length && bitsLeft > 0; at += ENTRY_SIZE, bitsLeft -= clusterSize * 8) {
    const position = qcow.entryPosition(table, at);
    if (position === 0) {
      u64Number.set(table, at, qcow.ALL_ONES, false);
      continue;
    }
    const ones = new Uint8Array(Math.min(Math.ceil(bitsLeft / 8), clusterSize)).fill(0xff);
    if (bitsLeft < ones.length * 8) ones[ones.length - 1] = 0xff >> (ones.length * 8 - bitsLeft);
    await source.write(position, [ones]);
  }
  await source.write(tableOffset, [table]);
}
