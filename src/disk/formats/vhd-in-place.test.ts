import { execFileSync } from "node:child_process";
import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { NIL_GUID } from "../../base/guid.ts";
import { GiB, KiB, MiB } from "../../base/size.ts";
import { type Disk, diskSize } from "../disk.ts";
import { openDisk } from "../open.ts";
import { parseDisk } from "../spec.ts";
import { MemoryFile, MemoryHost, noise, readDisk } from "../testing/fakes.ts";
import { contentOf, open, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { libvhdi, parentOf, VHD_KINDS, vhdxHeaders } from "../testing/vhd-kinds.ts";
import { DynamicHeader, vhdChecksum } from "./vhd-format.ts";
import { Header, HEADER_OFFSETS, REGION_TABLE_OFFSETS, RegionEntry, RegionTable, TABLE_SIZE, withChecksum } from "./vhdx-format.ts";
import { needsSamples } from "../../../test/support/needs.ts";

const path = scratchFolder();
const SIZE = 6 * MiB;
const DATA = noise(64 * KiB, 9);
/** Where QEMU puts a VHDX's block table. */
const BAT = 2 * MiB;

let made = 0;
async function make(kind: string) {
  const file = path(`${made++}-${kind}`);
  await VHD_KINDS[kind]!.make(file, SIZE);
  return file;
}

const write = (disk: Disk, offset: number, bytes: Uint8Array = DATA) => disk.write(offset / disk.sectorSize, [bytes]);
const discard = (disk: Disk, offset: number, length: number) => disk.discard(offset / disk.sectorSize, length / disk.sectorSize);
const resize = (disk: Disk, size: number) => disk.resize(size / disk.sectorSize);
const qemuIo = (file: string, ...commands: string[]) =>
  execFileSync("qemu-io", ["-r", "-f", file.endsWith("x") ? "vhdx" : "vpc", ...commands.flatMap((command) => ["-c", command]), file]);

function edit(file: string, change: (bytes: Buffer) => void) {
  const bytes = readFileSync(file);
  change(bytes);
  writeFileSync(file, bytes);
  return bytes;
}

function editVhdx(file: string, offsets: readonly number[], size: number, change: (structure: Buffer) => void) {
  return edit(file, (bytes) => {
    for (const at of offsets) {
      change(bytes.subarray(at, at + size));
      bytes.set(withChecksum(bytes.subarray(at, at + size), size), at);
    }
  });
}

describe.each(Object.keys(VHD_KINDS))("%s", (kind) => {
  test("it is left alone until it is written, and other programs can read it after each flush", async () => {
    const file = await make(kind);
    const before = readFileSync(file);
    const content = await using(file, async (disk) => (await disk.flush(), readDisk(disk)));
    expect(readFileSync(file).equals(before)).toBe(true);

    const flushed = await using(file, async (disk) => {
      for (const offset of [0, 2 * MiB - 4096, SIZE - DATA.length]) {
        await write(disk, offset);
        content.set(DATA, offset);
      }
      await write(disk, MiB + 5 * disk.sectorSize, DATA.subarray(0, disk.sectorSize));
      content.set(DATA.subarray(0, disk.sectorSize), MiB + 5 * disk.sectorSize);
      await disk.flush();
      return readFileSync(file);
    });
    expect(readFileSync(file).equals(flushed)).toBe(true);
    if (kind.endsWith("x")) expect(vhdxHeaders(flushed).map(({ logId }) => logId)).toEqual([NIL_GUID, NIL_GUID]);
    await VHD_KINDS[kind]!.judge(file, content);
  });

  test("what is cut off does not come back, and the tables move to make room for a large disk", async () => {
    const file = await make(kind);
    const large = kind === "fixed.vhdx" ? 40 * MiB : 130 * GiB;
    const kept = await using(file, async (disk) => {
      await write(disk, 0, noise(SIZE));
      await resize(disk, MiB + 4096);
      await resize(disk, large);
      await write(disk, large - DATA.length, Buffer.alloc(DATA.length, 7));
      return Buffer.concat([noise(SIZE).subarray(0, MiB + 4096)], SIZE + MiB);
    });
    await using(file, async (disk) => {
      expect(diskSize(disk)).toBe(large);
      expect((await readDisk(disk, 0, kept.length)).equals(kept)).toBe(true);
      expect(await readDisk(disk, large - 4096)).toEqual(Buffer.alloc(4096, 7));
      await expect(resize(disk, 2 ** 47)).rejects.toThrow(/holds at most/);
    });
    if (!kind.startsWith("differencing")) qemuIo(file, `read -P 7 ${large - DATA.length} 64k`, "read -P 0 2M 4M");
    await using(file, (disk) => resize(disk, SIZE));
    await VHD_KINDS[kind]!.judge(file, kept.subarray(0, SIZE));
  });
});

test.each(["dynamic.vhd", "dynamic.vhdx"])("a %s uses discarded room again, and gives back its free end", async (kind) => {
  const file = await make(kind);
  const emptySize = statSync(file).size;
  await using(file, async (disk) => {
    for (let round = 0; round < 10; round++) {
      await write(disk, 0, noise(4 * MiB, round));
      await discard(disk, 0, 4 * MiB);
    }
    await write(disk, 4 * MiB);
    expect(statSync(file).size).toBeLessThan(emptySize + 2 * SIZE);
    expect((await readDisk(disk)).equals(Buffer.alloc(SIZE).fill(DATA, 4 * MiB, 4 * MiB + DATA.length))).toBe(true);
    await discard(disk, 0, SIZE);
  });
  expect(statSync(file).size).toBeLessThanOrEqual(emptySize);
  await VHD_KINDS[kind]!.judge(file, Buffer.alloc(SIZE));
});

test("a long discard hides a VHDX's parent without growing the file", async () => {
  const file = await make("differencing.avhdx");
  await using(file, (disk) => resize(disk, GiB));
  const { size } = statSync(file);
  await using(file, (disk) => discard(disk, 0, GiB));
  expect(statSync(file).size).toBe(size);
  expect((await using(file, (disk) => readDisk(disk, 0, SIZE))).equals(Buffer.alloc(SIZE))).toBe(true);
});

test("scattered writes to a large child fill many entries of the log, and several sector bitmaps", async () => {
  const file = await make("differencing.avhdx");
  const offsets = Array.from({ length: 300 }, (_, index) => (index + 1) * 17 * MiB);
  await using(file, async (disk) => {
    await resize(disk, 6 * GiB);
    for (const offset of offsets) await write(disk, offset, noise(512, offset));
  });
  await using(`${file},ro`, async (disk) => {
    for (const offset of offsets) expect(await readDisk(disk, offset, 1024)).toEqual(Buffer.concat([noise(512, offset)], 1024));
  });
});

test("a VHDX gets new write GUIDs before its first change, so its child notices", async () => {
  const child = await make("differencing.avhdx");
  const [before] = vhdxHeaders(readFileSync(parentOf(child)));
  await using(parentOf(child), async (disk) => {
    await write(disk, 0);
    for (const header of vhdxHeaders(readFileSync(parentOf(child)))) {
      expect(header.fileWriteId).not.toBe(before!.fileWriteId);
      expect(header.dataWriteId).not.toBe(before!.dataWriteId);
    }
  });
  await expect(open(child)).rejects.toThrow(/has changed since/);
});

test("a log that we leave is replayed by QEMU and by us, wherever the writing stops", async () => {
  const file = await make("dynamic.vhdx");
  const host = new MemoryHost({ disk: readFileSync(file) });
  const stored = host.files.get("disk")!;
  const dirty: Buffer[] = [];
  stored.onStep = () => vhdxHeaders(stored.bytes)[0]!.logId !== NIL_GUID && dirty.push(Buffer.from(stored.bytes));
  const disk = await openDisk(parseDisk("disk"), host);
  await write(disk, MiB);
  await disk.flush();
  const content = await readDisk(disk);
  expect(dirty[0]!.readUInt32LE(BAT + 8) & 7).not.toBe(6);
  for (const bytes of [dirty[0]!, dirty.at(-1)!]) {
    writeFileSync(file, bytes);
    await VHD_KINDS["dynamic.vhdx"]!.judge(file, content);
    await using(file, () => {});
    expect(vhdxHeaders(readFileSync(file))[0]).toMatchObject({ logId: NIL_GUID, dataWriteId: vhdxHeaders(bytes)[0]!.dataWriteId });
    expect(libvhdi(file).equals(content)).toBe(true);
  }
});

test.each(["dynamic.vhd", "differencing.vhd", "differencing.avhdx"])(
  "a %s whose host is full fails the write, and stays whole",
  async (kind) => {
    const file = await make(kind);
    const names = [file, ...(kind.startsWith("diff") ? [parentOf(file)] : [])];
    const files = new Map(names.map((name) => [name, new MemoryFile(name, readFileSync(name))]));
    const openFile = async (name: string, { writable }) => Object.assign(files.get(name)!, { writable });
    const disk = await openDisk(parseDisk(file), { openFile, openLayer: openFile });
    await write(disk, 0);
    await disk.flush();
    const content = await readDisk(disk);
    files.get(file)!.quota = files.get(file)!.size;
    await expect(write(disk, 4 * MiB)).rejects.toThrow(/quota/);
    await disk.close();
    writeFileSync(file, files.get(file)!.bytes);
    await VHD_KINDS[kind]!.judge(file, content);
  },
);

describe("unusual files", () => {
  test("a VHDX that cannot be shortened, as on a block device, is flushed all the same", async () => {
    const file = await make("dynamic.vhdx");
    const host = new MemoryHost({ disk: Buffer.concat([readFileSync(file)], 16 * MiB) });
    const stored = host.files.get("disk")!;
    stored.truncate = () => {
      throw new Error("it is a block device");
    };
    const disk = await openDisk(parseDisk("disk"), host);
    await write(disk, 0);
    await disk.close();
    writeFileSync(file, stored.bytes);
    expect((await contentOf(file)).equals(Buffer.concat([DATA], SIZE))).toBe(true);
  });

  test("a VHDX keeps an unknown optional region, and is refused for a required one", async () => {
    const file = await make("dynamic.vhdx");
    const addRegion = (required: number) =>
      editVhdx(file, REGION_TABLE_OFFSETS, TABLE_SIZE, (table) => {
        RegionTable.write(table, { count: 3 });
        RegionEntry.write(table, { id: "11111111-2222-3333-4444-555555555555", offset: 5 * MiB, length: MiB, required }, 16 + 2 * 32);
      });
    addRegion(1);
    await expect(open(file)).rejects.toThrow(/needs the VHDX region 1111/);
    addRegion(0);
    edit(file, (bytes) => bytes.set(noise(MiB), 5 * MiB));
    await using(file, (disk) => write(disk, 0, noise(SIZE, 2)));
    expect(
      readFileSync(file)
        .subarray(5 * MiB, 6 * MiB)
        .equals(noise(MiB)),
    ).toBe(true);
    expect((await contentOf(file)).equals(noise(SIZE, 2))).toBe(true);
  });

  test("a VHDX without a log gets one, and an unmapped block forgets the room that another takes", async () => {
    const file = await make("dynamic.vhdx");
    editVhdx(file, HEADER_OFFSETS, 4 * KiB, (header) => Header.write(header, { logLength: 0 }));
    edit(file, (bytes) => bytes.fill(9, 4 * MiB, 5 * MiB).writeUInt32LE(4 * MiB + 3, BAT));
    await using(file, (disk) => write(disk, MiB));
    expect(readFileSync(file).readUInt32LE(BAT)).toBe(3);
    await VHD_KINDS["dynamic.vhdx"]!.judge(file, Buffer.alloc(SIZE).fill(DATA, MiB, MiB + DATA.length));
  });

  test("a VHD that has lost its footer gets it back, and bits that were clear are set", async () => {
    const file = await make("dynamic.vhd");
    await using(file, (disk) => write(disk, 0, Buffer.alloc(512)));
    writeFileSync(file, readFileSync(file).fill(0, 2048, 2560).subarray(0, -512));
    await using(file, async (disk) => {
      await write(disk, 0);
      await write(disk, MiB);
    });
    await VHD_KINDS["dynamic.vhd"]!.judge(file, Buffer.concat([DATA], SIZE).fill(DATA, MiB, MiB + DATA.length));
  });

  const moveVhdTable = (bytes: Buffer) => {
    DynamicHeader.write(bytes, { tableOffset: 1024 }, 512);
    DynamicHeader.write(bytes.fill(0xff, 1024, 1036), { checksum: vhdChecksum(bytes.subarray(512, 1536), 36) }, 512);
  };
  test.each([
    ["dynamic.vhd", "a block on its header", (bytes) => bytes.writeUInt32BE(1, 1536 + 4), /overlap/],
    ["dynamic.vhd", "a block on its footer", (bytes) => bytes.writeUInt32BE(5, 1536), /data ends at/],
    ["dynamic.vhd", "its table in its header", moveVhdTable, /its header overlaps its block table/],
    ["dynamic.vhdx", "a block on its table", (bytes) => bytes.writeUInt32LE(BAT + 6, BAT + 8), /its block table overlaps a block/],
    ["dynamic.vhdx", "a block on its log", (bytes) => bytes.writeUInt32LE(MiB + 6, BAT + 8), /its log overlaps a block/],
    ["dynamic.vhdx", "two blocks in one place", (bytes) => bytes.copy(bytes, BAT + 8, BAT, BAT + 8), /a block overlaps a block/],
  ])("a %s with %s is not written", async (kind, _, damage, message) => {
    const file = await make(kind);
    await using(file, (disk) => write(disk, 0));
    const damaged = edit(file, damage);
    await expect(open(file)).rejects.toThrow(message);
    await using(`memdiff:${file}`, (disk) => write(disk, 0));
    expect(readFileSync(file).equals(damaged)).toBe(true);
  });
});

const SAMPLES = process.env.TABVISOR_SAMPLES ?? "";

describe("images that other programs made", needsSamples("vhdx"), () => {
  test.each([
    "vhd/d2v-zerofilled.vhd",
    "vhd/hyperv2012r2-dynamic.vhd",
    "vhd/image.vhd",
    "vhd/virtualpc-dynamic.vhd",
    "vhdx/dynamic.vhdx",
    "vhdx/fixed.vhdx",
    "vhdx/iotest-dirtylog-10G-4M.vhdx",
    "vhdx/iotest-dynamic-1G.vhdx",
    "vhdx/test-disk2vhd.vhdx",
  ])("%s is written and grown", async (name) => {
    const file = path(name.replace("/", "-"));
    execFileSync("sh", ["-c", 'gzip -dc "$0" | dd of="$1" conv=sparse bs=64k status=none', join(SAMPLES, `${name}.gz`), file]);
    const { size, start } = await using(`${file},ro`, async (disk) => ({
      size: diskSize(disk),
      start: await readDisk(disk, 0, Math.min(diskSize(disk), 20 * MiB)),
    }));
    await using(file, async (disk) => {
      await write(disk, 4096, Buffer.alloc(8192, 3));
      await resize(disk, size + 40 * MiB);
      await write(disk, size + 39 * MiB, Buffer.alloc(8192, 4));
    });
    expect((await using(file, (disk) => readDisk(disk, 0, start.length))).equals(start.fill(3, 4096, 12288))).toBe(true);
    if (name.endsWith("x")) qemuImg("check", "-f", "vhdx", file);
    qemuIo(file, "read -P 3 4k 8k", `read -P 0 ${size} 4M`, `read -P 4 ${size + 39 * MiB} 8k`);
    expect(execFileSync("vhdiinfo", [file], { encoding: "utf8" })).toContain(`(${size + 40 * MiB} bytes)`);
  });
});
