// Damaged qcow2, VHD and VHDX images, with their checksums put right, opened and then read or written.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { ConfigError } from "../../../src/base/errors.ts";
import { guidFromBytes } from "../../../src/base/guid.ts";
import { KiB, MiB } from "../../../src/base/size.ts";
import { BlobSink } from "../../../src/disk/convert/blob-sink.ts";
import { convertDisk } from "../../../src/disk/convert/convert.ts";
import { describeDisk } from "../../../src/disk/describe.ts";
import { type Disk, diskSize } from "../../../src/disk/disk.ts";
import { dataExtents } from "../../../src/disk/extents.ts";
import { openImage } from "../../../src/disk/formats/image.ts";
import { vhdChecksum } from "../../../src/disk/formats/vhd-format.ts";
import * as vhdx from "../../../src/disk/formats/vhdx-format.ts";
import { MemoryFile, readDisk, SlowDisk } from "../../../src/disk/testing/fakes.ts";
import { differencingVhd, differencingVhdx } from "../../../src/disk/testing/differencing.ts";
import type { Random } from "../../cpu/random.ts";
import { PatchedFile } from "../patched-file.ts";
import { attempt, type Target } from "../target.ts";

/** Sectors of one repeated byte, so that only an image's own structures look worth damaging. */
const CONTENT = Buffer.alloc(2 * MiB)
  .fill(1, 0, 5 * KiB)
  .fill(2, 40 * KiB, 42 * KiB)
  .fill(3, 2 * MiB - 512);
const DATA_SECTORS = [0, 2, 80, 4095];
const CONVERSIONS = {
  "v2.qcow2": "qcow2 -o compat=0.10,cluster_size=512",
  "zlib.qcow2": "qcow2 -o cluster_size=1k -c",
  "zstd.qcow2": "qcow2 -o cluster_size=4k,compression_type=zstd -c",
  "extended.qcow2": "qcow2 -o extended_l2=on,cluster_size=16k",
  "child.qcow2": "qcow2 -o cluster_size=512 -B v2.qcow2 -F qcow2",
  "external.qcow2": "qcow2 -o cluster_size=4k,data_file=clusters",
  "dynamic.vhd": "vpc -o force_size=on",
  "fixed.vhd": "vpc -o force_size=on,subformat=fixed",
};
const LOG = 1 * MiB;

function madeByQemu(): Record<string, Buffer> {
  const cwd = mkdtempSync(join(tmpdir(), "tabvisor-hostile-"));
  try {
    writeFileSync(join(cwd, "raw"), CONTENT);
    for (const [name, options] of Object.entries(CONVERSIONS))
      execFileSync("qemu-img", ["convert", "-f", "raw", "-O", ...options.split(" "), "raw", name], { cwd });
    return Object.fromEntries([...Object.keys(CONVERSIONS), "clusters"].map((name) => [name, readFileSync(join(cwd, name))]));
  } finally {
    rmSync(cwd, { recursive: true });
  }
}

function sealVhdx(structure: Buffer): void {
  structure.writeUInt32LE(vhdx.vhdxChecksum(structure), 4);
}

/** With a log whose one entry zeroes a sector and rewrites the start of the block table. */
function withLog(image: Buffer): Buffer {
  const bytes = Buffer.from(image);
  const logId = "00000000-0000-0000-0000-000000000001";
  for (const at of vhdx.HEADER_OFFSETS) {
    vhdx.Header.write(bytes, { logId }, at);
    sealVhdx(bytes.subarray(at, at + vhdx.HEADER_SIZE));
  }
  const entry = bytes.subarray(LOG, LOG + 8 * KiB);
  const table = bytes.subarray(3 * MiB, 3 * MiB + 4 * KiB);
  vhdx.LogEntry.write(entry, {
    signature: "loge",
    length: entry.length,
    sequence: 1n,
    descriptorCount: 2,
    logId,
    flushedFileSize: bytes.length,
    lastFileSize: bytes.length,
  });
  vhdx.LogDescriptor.write(entry, { signature: "zero", leading: Uint8Array.of(0, 0x10), position: 4 * MiB, sequence: 1n }, 64);
  vhdx.LogDescriptor.write(entry, { signature: "desc", leading: table.subarray(0, 8), position: 3 * MiB, sequence: 1n }, 96);
  entry.set(table, 4 * KiB);
  sealVhdx(entry);
  return bytes;
}

async function images(): Promise<Record<string, Buffer>> {
  const files = madeByQemu();
  const sink = new BlobSink();
  await convertDisk(new SlowDisk(CONTENT), "vhdx", sink);
  const dynamic = Buffer.from(await sink.toBlob().arrayBuffer());
  const child = { content: CONTENT, holds: (offset: number) => offset % 1536 === 0 && offset < 20 * KiB };
  return {
    ...files,
    "dynamic.vhdx": dynamic,
    "logged.vhdx": withLog(dynamic),
    "child.vhd": differencingVhd({ ...child, parent: files["dynamic.vhd"]!, parentPath: "dynamic.vhd" }),
    "child.vhdx": differencingVhdx({ ...child, parent: dynamic, parentPath: "dynamic.vhdx" }, 512, guidFromBytes(dynamic, 128 * KiB + 32)),
  };
}

/** Puts right the checksum of whichever structure holds the byte at `at`. */
function reseal(name: string, file: PatchedFile, at: number): void {
  const seal = (start: number, length: number, write: (structure: Buffer) => void) => {
    if (at >= start && at < start + length) write(file.edit(start, length));
  };
  const sealVhd = (field: number) => (structure: Buffer) => structure.writeUInt32BE(vhdChecksum(structure, field), field);
  if (name.endsWith(".vhd")) {
    seal(file.bytes.length - 512, 512, sealVhd(64));
    if (name !== "fixed.vhd") seal(512, 1024, sealVhd(36));
  } else if (name.endsWith(".vhdx")) {
    for (const start of vhdx.HEADER_OFFSETS) seal(start, vhdx.HEADER_SIZE, sealVhdx);
    seal(vhdx.REGION_TABLE_OFFSETS[0]!, vhdx.TABLE_SIZE, sealVhdx);
    seal(LOG, 8 * KiB, sealVhdx);
  }
}

async function use(random: Random, disk: Disk): Promise<void> {
  describeDisk(disk, false);
  const buffer = new Uint8Array(8 * disk.sectorSize);
  for (const wanted of [...DATA_SECTORS, random.u32(), Infinity]) {
    const sector = Math.min(wanted, disk.sectorCount - 1);
    await disk.read(sector, [buffer.subarray(0, Math.min(8, disk.sectorCount - sector) * disk.sectorSize)]);
  }
  if (random.oneIn(4)) await dataExtents(disk, 0, Math.min(diskSize(disk), 8 * MiB));
}

/** What is written must be there when the file is opened again, and nothing else that could be read may have changed. */
async function change(random: Random, open: () => Promise<Disk>): Promise<void> {
  const disk = await open();
  const length = Math.min(diskSize(disk), 64 * KiB);
  const expected = await readDisk(disk, 0, length);
  const sectors = length / disk.sectorSize;
  for (let left = 3; left > 0; left--) {
    const first = random.below(sectors);
    const part = expected.subarray(first * disk.sectorSize, random.between(first + 1, sectors) * disk.sectorSize);
    if (disk.discardZeroes && random.oneIn(3)) await disk.discard(first, part.fill(0).length / disk.sectorSize);
    else await disk.write(first, [part.fill(random.u32())]);
  }
  if (disk.sectorCount > 2 * sectors) await disk.write(disk.sectorCount - 1, [Buffer.alloc(disk.sectorSize, 0xff)]);
  if (random.oneIn(4) && diskSize(disk) < 8 * MiB) await disk.resize(random.between(sectors, (8 * MiB) / disk.sectorSize));
  await disk.close();
  const reopened = await open().catch((error: unknown) => assert.fail(`the image was damaged by writing it: ${error}`));
  const content = await readDisk(reopened, 0, length).catch((error: unknown) => assert.fail(`what was written cannot be read: ${error}`));
  assert(content.equals(expected), "the image does not hold what was written");
}

export default {
  cases: 30_000,
  reaches: ["qcow2", "vhd", "vhdx"]
    .flatMap((format) => [`${format} refused`, `${format} read`, `${format} written`])
    .concat("qcow2 unreadable"),
  async prepare() {
    const files = new Map(Object.entries(await images()).map(([name, bytes]) => [name, new PatchedFile(bytes)]));
    const names = [...files.keys()].filter((name) => name.includes("."));
    return async (random, tally) => {
      const name = random.pick(names);
      const file = files.get(name)!;
      for (let left = random.pick([1, 1, 2]); left > 0; left--) {
        const at = file.damage(random);
        if (!random.oneIn(10)) reseal(name, file, at);
      }
      const size = random.oneIn(25) ? random.below(file.bytes.length) : undefined;
      const openFile = async (location: string) => {
        if (!files.has(location)) throw new ConfigError("there is no such file");
        return files.get(location)!.source(location, location === name ? size : undefined);
      };
      let disk: Disk | undefined;
      const outcome = await attempt(async () => use(random, (disk = await openImage({ file: name }, openFile))), [ConfigError]);
      await disk?.close();
      if (outcome === "accepted" && random.oneIn(name.endsWith(".qcow2") ? 2 : 6)) {
        const copies = new Map<string, MemoryFile>();
        const openCopy = async (location: string, { writable }: { writable: boolean }) => {
          if (writable && !copies.has(location)) {
            assert([name, "clusters"].includes(location), new TypeError(`${location} was opened for writing`));
            const bytes = files.get(location)!.bytes.subarray(0, location === name ? size : undefined);
            copies.set(location, Object.assign(new MemoryFile(location, bytes), { quota: 64 * MiB }));
          }
          return copies.get(location) ?? openFile(location);
        };
        const open = () => openImage({ file: name, writable: true, given: { files: ["clusters"] } }, openCopy);
        tally(
          `${name.split(".")[1]} ${(await attempt(() => change(random, open), [ConfigError])) === "accepted" ? "written" : "unwritable"}`,
        );
      }
      file.repair();
      tally(`${name.split(".")[1]} ${!disk ? "refused" : outcome === "accepted" ? "read" : "unreadable"}`);
    };
  },
} satisfies Target;
