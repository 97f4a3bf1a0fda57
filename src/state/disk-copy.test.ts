import { clone } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, test } from "vitest";
import { type Disk, diskSize } from "../disk/disk.ts";
import { RawDisk } from "../disk/formats/raw.ts";
import { OverlayDisk } from "../disk/layers/overlay-disk.ts";
import { bytesSource } from "../disk/sources.ts";
import { createPacker, keeping } from "./data.ts";
import { copySectors, matchesCopy, revertToCopy } from "./disk-copy.ts";
import { applySectors } from "./sectors.ts";
import { SectorsSchema } from "./snapshot_pb.ts";

const SECTORS = 6000;
const BASE = Uint8Array.from({ length: 5000 * 512 }, (_, index) => (index >> 16) % 3);

/** A byte of -1 discards. */
const changes = fc.array(
  fc.record({
    sector: fc.nat(SECTORS - 1),
    count: fc.oneof(fc.integer({ min: 1, max: 70 }), fc.constant(5000)),
    byte: fc.integer({ min: -1, max: 3 }),
  }),
  { maxLength: 8 },
);

async function newDisk(overBase: boolean) {
  const disk = overBase ? OverlayDisk.inMemory(new RawDisk(bytesSource(BASE))) : OverlayDisk.empty(512, 1);
  await disk.resize(SECTORS);
  return disk;
}

function change(disk: OverlayDisk, list) {
  for (const { sector, count, byte } of list) {
    const length = Math.min(count, SECTORS - sector);
    if (byte < 0) disk.discard(sector, length);
    else disk.write(sector, [new Uint8Array(length * 512).fill(byte)]);
  }
}

async function contentOf(disk: Disk) {
  const bytes = Buffer.alloc(diskSize(disk));
  await disk.read(0, [bytes]);
  return bytes;
}

async function copyOf(disk: Disk) {
  const records = [];
  for await (const record of copySectors(0, disk, keeping(createPacker(true)))) records.push(clone(SectorsSchema, record));
  return records;
}

test("a copy rebuilds a disk, tells whether it has changed, and takes it back", async () => {
  const property = fc.asyncProperty(fc.boolean(), changes, changes, async (overBase, before, after) => {
    const disk = await newDisk(overBase);
    change(disk, before);
    const [saved, copy] = [await contentOf(disk), await copyOf(disk)];
    const rebuilt = await newDisk(overBase);
    for (const record of copy) applySectors(rebuilt, record);
    expect((await contentOf(rebuilt)).equals(saved)).toBe(true);

    change(disk, after);
    expect(await matchesCopy(disk, copy)).toBe((await contentOf(disk)).equals(saved));
    await revertToCopy(disk, disk, copy);
    expect((await contentOf(disk)).equals(saved)).toBe(true);
  });
  await fc.assert(property, { seed: 1, numRuns: 60 });
});

test("a copy of a vast, nearly empty disk holds only its data", async () => {
  const disk = OverlayDisk.empty(512, 2 ** 43);
  disk.write(2 ** 42, [new Uint8Array(2 ** 20).fill(7, 0, 512)]);
  expect((await copyOf(disk)).flatMap(({ extents }) => extents)).toMatchObject([{ offset: 2n ** 51n, length: 16_384n }]);
});
