// Damaged files of persistent layers, with their checksums put right, opened and then read and written.

import assert from "node:assert/strict";
import { crc32c } from "../../../src/disk/crc32c.ts";
import { type Disk, diskSize } from "../../../src/disk/disk.ts";
import { dataExtents } from "../../../src/disk/extents.ts";
import {
  decodeHeader,
  encodeEntry,
  encodeHeader,
  Entry,
  HEADER_SLOTS,
  ZERO_LIST_KEY,
  ZeroRange,
} from "../../../src/disk/layers/layer-format.ts";
import { CHUNK_SIZE } from "../../../src/disk/layers/layer.ts";
import { openDisk } from "../../../src/disk/open.ts";
import { parseDisk } from "../../../src/disk/spec.ts";
import { MemoryHost, readDisk } from "../../../src/disk/testing/fakes.ts";
import type { Random } from "../../cpu/random.ts";
import { edgy, mutate, mutateInPlace } from "../mutate.ts";
import { attempt, type Target } from "../target.ts";

const BASE = Buffer.alloc(4 * CHUNK_SIZE, 9);
const TABLE = HEADER_SLOTS * CHUNK_SIZE;
const KINDS = ["diff", "cache"];

const open = (kind: string, host: MemoryHost) => openDisk(parseDisk(`${kind}:layer:memdiff:base`), host);

async function layerOf(kind: string): Promise<Buffer> {
  const host = new MemoryHost({ base: BASE });
  const disk = await openDisk(parseDisk(`${kind}:layer:base${kind === "cache" ? ",ro" : ""}`), host);
  await readDisk(disk, 0, CHUNK_SIZE);
  if (!disk.readOnly) for (const sector of [1, 40]) await disk.write(sector, [Buffer.alloc(1024, 1)]);
  if (!disk.readOnly) for (const sector of [8, 100]) await disk.discard(sector, 4);
  await disk.close();
  return host.files.get("layer")!.bytes;
}

function damaged(random: Random, original: Buffer): Uint8Array {
  const bytes = Buffer.from(original);
  const slot = random.below(3);
  const entry = bytes.subarray(TABLE + slot * Entry.size, TABLE + (slot + 1) * Entry.size);
  const content = bytes.subarray(TABLE + (slot + 1) * CHUNK_SIZE);
  switch (random.below(6)) {
    case 0:
      return mutate(random, bytes, [0, 16, 24, 32, 64, TABLE, TABLE + 16]);
    case 1: {
      const header = decodeHeader(bytes, "")!;
      const value = random.pick([Number(edgy(random, 64)), Number(edgy(random, 16)), 4096, -1, 0.5, "cache", "diff", null, [], [{}]]);
      bytes.set(encodeHeader({ ...header, [random.pick(Object.keys(header))]: value }));
      return bytes;
    }
    default: {
      const isList = Entry.read(entry).key === ZERO_LIST_KEY;
      mutateInPlace(random, isList && !random.oneIn(4) ? content.subarray(0, 2 * ZeroRange.size) : entry.subarray(0, 12));
      const { key, value } = Entry.read(entry);
      entry.set(encodeEntry(key, value, key === ZERO_LIST_KEY ? crc32c(content.subarray(0, value * ZeroRange.size)) : 0));
      return bytes;
    }
  }
}

/** A layer that has been accepted must keep what is written to it. */
async function use(random: Random, disk: Disk): Promise<void> {
  const size = Math.min(diskSize(disk), BASE.length);
  await readDisk(disk, 0, size);
  await dataExtents(disk, 0, diskSize(disk));
  const sector = random.below(size / disk.sectorSize);
  const data = Buffer.alloc(disk.sectorSize, 5);
  await disk.write(sector, [data]);
  assert.deepEqual(await readDisk(disk, sector * disk.sectorSize, data.length), data);
  await disk.discard(0, 1);
  await disk.close();
}

export default {
  cases: 4000,
  reaches: ["accepted", "refused"],
  async prepare() {
    const layers = await Promise.all(KINDS.map(layerOf));
    return async (random, tally) => {
      const kind = Number(random.oneIn(4));
      const host = new MemoryHost({ base: BASE, layer: damaged(random, layers[kind]!) });
      let disk: Disk | undefined;
      tally(await attempt(async () => (disk = await open(KINDS[kind]!, host))));
      if (disk) await use(random, disk);
    };
  },
} satisfies Target;
