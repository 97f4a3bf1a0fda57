// Makes differencing images, which no tool in Debian does. Offsets are spelled out from the specifications.

import { randomUUID } from "node:crypto";
import { guidToBytes } from "../../base/guid.ts";
import { crc32c } from "../crc32c.ts";

const KiB = 1024;
const MiB = 1024 * KiB;

export interface Child {
  /** The content that a guest sees. */
  content: Buffer;
  /** Whether the child holds the sector at this byte. */
  holds: (offset: number) => boolean;
  parent: Buffer;
  parentPath: string;
}

const utf16 = (text: string) => Buffer.from(text, "utf16le");

function sealVhd(structure: Buffer, at: number) {
  structure.writeUInt32BE(0, at);
  structure.writeUInt32BE(~structure.reduce((sum, byte) => sum + byte, 0) >>> 0, at);
}

export function differencingVhd({ content, holds, parent, parentPath }: Child) {
  const BLOCK = 2 * MiB;
  const footer = Buffer.from(parent.subarray(-512));
  footer.writeBigUInt64BE(512n, 16);
  footer.writeUInt32BE(4, 60);
  footer.set(guidToBytes(randomUUID()), 68);
  sealVhd(footer, 64);

  const blocks = Math.ceil(content.length / BLOCK);
  const header = Buffer.alloc(1024);
  header.write("cxsparse");
  header.fill(0xff, 8, 16);
  header.writeBigUInt64BE(2048n, 16);
  [0x1_0000, blocks, BLOCK].forEach((value, index) => header.writeUInt32BE(value, 24 + index * 4));
  header.set(parent.subarray(-512 + 68, -512 + 84), 40);
  header.set(utf16(parentPath).swap16(), 64);
  header.write("W2ku", 576);
  [512, utf16(parentPath).length, 0, 0, 1536].forEach((value, index) => header.writeUInt32BE(value, 580 + index * 4));
  sealVhd(header, 36);

  const table = Buffer.alloc(512, 0xff);
  const parts = [footer, header, Buffer.concat([utf16(parentPath)], 512), table];
  for (let block = 0; block < blocks; block++) {
    const stored = Buffer.alloc(512 + BLOCK, 0xee).fill(0, 0, 512);
    for (let at = 0, offset = block * BLOCK; at < BLOCK && offset < content.length; at += 512, offset += 512) {
      if (!holds(offset)) continue;
      stored[at >> 12] |= 0x80 >> ((at >> 9) & 7);
      content.copy(stored, 512 + at, offset, offset + 512);
    }
    if (!stored.subarray(0, 512).some(Boolean)) continue;
    table.writeUInt32BE(parts.reduce((sum, part) => sum + part.length, 0) / 512, block * 4);
    parts.push(stored);
  }
  return Buffer.concat([...parts, footer]);
}

function parentLocator(entries: Record<string, string>) {
  const pairs = Object.entries(entries);
  const head = Buffer.alloc(20 + pairs.length * 12);
  head.set(guidToBytes("b04aefb7-d19e-4a81-b789-25b8e9445913"));
  head.writeUInt16LE(pairs.length, 18);
  let offset = head.length;
  for (const [index, pair] of pairs.entries()) {
    for (const [which, text] of pair.entries()) {
      head.writeUInt32LE(offset, 20 + index * 12 + which * 4);
      head.writeUInt16LE(text.length * 2, 28 + index * 12 + which * 2);
      offset += text.length * 2;
    }
  }
  return Buffer.concat([head, ...pairs.flat().map(utf16)]);
}

/** `parent` is laid out as our writer does it: metadata at 2 MiB, the block table at 3, and blocks of 1 MiB. */
export function differencingVhdx({ content, holds, parent, parentPath }: Child, sectorSize: number, parentId: string) {
  const [METADATA, TABLE] = [2 * MiB, 3 * MiB];
  const start = Buffer.from(parent.subarray(0, 4 * MiB)).fill(0, TABLE);
  for (const at of [64 * KiB, 128 * KiB]) {
    start.set(guidToBytes(randomUUID()), at + 32);
    start.writeUInt32LE(0, at + 4);
    start.writeUInt32LE(crc32c(start.subarray(at, at + 4 * KiB)), at + 4);
  }
  start.writeUInt32LE(2, METADATA + 64 * KiB + 4);
  const locator = parentLocator({ parent_linkage: `{${parentId}}`, absolute_win32_path: parentPath });
  const entry = METADATA + 32 + 5 * 32;
  start.writeUInt16LE(6, METADATA + 10);
  start.set(guidToBytes("a8d35f2d-b30b-454d-abf7-d3d84834ab0c"), entry);
  [128 * KiB, locator.length, 4].forEach((value, index) => start.writeUInt32LE(value, entry + 16 + index * 4));
  start.set(locator, METADATA + 128 * KiB);

  const bitmap = Buffer.alloc(MiB);
  const parts = [start, bitmap];
  start.writeUInt32LE(4 * MiB + 6, TABLE + ((2 ** 23 * sectorSize) / MiB) * 8);
  for (let block = 0; block * MiB < content.length; block++) {
    const stored = Buffer.alloc(MiB, 0xee);
    let held = 0;
    for (let offset = block * MiB; offset < (block + 1) * MiB; offset += sectorSize) {
      if (!holds(offset)) continue;
      bitmap[(offset / sectorSize) >> 3] |= 1 << ((offset / sectorSize) & 7);
      held += content.copy(stored, offset % MiB, offset, offset + sectorSize);
    }
    if (held === 0) continue;
    start.writeUInt32LE((3 + parts.length) * MiB + (held === MiB ? 6 : 7), TABLE + block * 8);
    parts.push(stored);
  }
  return Buffer.concat(parts);
}
