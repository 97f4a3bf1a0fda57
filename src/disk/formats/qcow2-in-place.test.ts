import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { describe, expect, test } from "vitest";
import { GiB, KiB, MiB } from "../../base/size.ts";
import { coverage } from "../describe.ts";
import { diskSize } from "../disk.ts";
import { openDisk } from "../open.ts";
import { parseDisk } from "../spec.ts";
import { MemoryHost, noise, readDisk } from "../testing/fakes.ts";
import { contentOf, open, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { cutPowerRepeatedly } from "../testing/power-cut.ts";
import { Expectation, perform, steps } from "../testing/workload.ts";

const path = scratchFolder();
const SIZE = 2 * MiB;
const CONTENT = Buffer.alloc(SIZE).fill(noise(300_000), 1000, 301_000).fill("some text ", 900_000, 1_500_000);
const PARENT = noise(SIZE - 100 * KiB, 2);
writeFileSync(path("content"), CONTENT);

let made = 0;
/** `options` are those of qemu-img convert, which runs in a new folder that has a raw file "parent". */
function make(options = "") {
  const cwd = path(`folder-${made++}`);
  mkdirSync(cwd);
  writeFileSync(join(cwd, "parent"), PARENT);
  execFileSync("qemu-img", ["convert", "-f", "raw", "-O", "qcow2", ...options.split(" ").filter(Boolean), path("content"), "image"], {
    cwd,
  });
  return join(cwd, "image");
}

/** QEMU must find no error and no leak, and read the same bytes. It looks for a data file in its working folder. */
function judge(file: string, content: Buffer) {
  const cwd = dirname(file);
  expect(spawnSync("qemu-img", ["check", file], { cwd, encoding: "utf8" })).toMatchObject({ status: 0, stderr: "" });
  execFileSync("qemu-img", ["convert", file, path("judged")], { cwd });
  expect(readFileSync(path("judged")).equals(content)).toBe(true);
}

function judgeSnapshot(file: string) {
  qemuImg("snapshot", "-a", "before", file);
  judge(file, CONTENT);
}

function edit(file: string, change: (bytes: Buffer) => unknown) {
  const bytes = readFileSync(file);
  change(bytes);
  writeFileSync(file, bytes);
  return file;
}

const pointer = (bytes: Buffer, at: number) => Number(bytes.readBigUInt64BE(at) & 0xff_ffff_ffff_fe00n);
const firstL2 = (bytes: Buffer) => pointer(bytes, pointer(bytes, 40));
const firstRefcountBlock = (bytes: Buffer) => pointer(bytes, pointer(bytes, 48));
const writeOnes = (text: string, offset = 0, length = 512) => using(text, (disk) => disk.write(offset / 512, [Buffer.alloc(length, 1)]));
const withOnes = (offset = 0, length = 512) => Buffer.from(CONTENT).fill(1, offset, offset + length);

describe.each([
  "",
  "-o compat=0.10,cluster_size=4k -c",
  "-o compat=0.10,cluster_size=4k -B parent -F raw",
  "-o cluster_size=512,refcount_bits=64 -B parent -F raw",
  "-o cluster_size=512,refcount_bits=1",
  "-o cluster_size=1k,refcount_bits=2 snapshot",
  "-o cluster_size=2k,refcount_bits=4,lazy_refcounts=on,preallocation=metadata",
  "-o cluster_size=8k,refcount_bits=8,compression_type=zstd -c snapshot",
  "-o cluster_size=16k,refcount_bits=32,extended_l2=on -B parent -F raw snapshot",
  "-o extended_l2=on -c",
  "-o cluster_size=2M",
  "-o cluster_size=4k,data_file=data -B parent -F raw",
  "-o data_file=data,data_file_raw=on",
])("a qcow2 made with '%s'", (options) => {
  const hasData = options.includes("data_file");
  const hasSnapshot = options.endsWith("snapshot");
  function prepare() {
    const file = make(options.replace("snapshot", ""));
    if (hasSnapshot) qemuImg("snapshot", "-c", "before", file);
    return file;
  }

  test("reads back what is written, discarded and resized, and so does QEMU", async () => {
    const file = prepare();
    const data = join(dirname(file), "data");
    const content = await using(hasData ? `${file},parent=${data}` : file, async (disk) => {
      const expected = new Expectation(CONTENT, disk.discardZeroes);
      let count = 0;
      for (const step of steps({ seed: options.length, size: SIZE, sectorSize: 512, maxSize: 3 * MiB })) {
        expected.started(step);
        await perform(disk, step);
        expected.completed({ kind: "flush" });
        if (++count % 20 === 0) expected.check(await readDisk(disk));
        if (count === 120) return readDisk(disk);
      }
    });
    judge(file, content);
    if (hasSnapshot) judgeSnapshot(file);
    if (options.includes("data_file_raw")) expect(readFileSync(data).equals(content)).toBe(true);
    expect(readFileSync(join(dirname(file), "parent")).equals(PARENT)).toBe(true);
  });

  test("is whole after each power cut, with every flushed write", async () => {
    const file = prepare();
    const rounds = Number(process.env.TABVISOR_CUTS ?? 3);
    const disk = hasData ? "image,parent=data" : "image";
    await cutPowerRepeatedly({
      folder: dirname(file),
      disk,
      rounds,
      seed: options.length,
      maxSize: 3 * MiB,
      judge: (read) => judge(file, read),
    });
    if (hasSnapshot) judgeSnapshot(file);
  });
});

test("requests in flight together do not disturb each other", async () => {
  const file = make("-o cluster_size=4k -c");
  const PART = 48 * KiB + 512;
  const content = await using(file, async (disk) => {
    const exercise = async (part: number) => {
      for (let round = 0; round < 10; round++) {
        const data = noise(PART, part * 100 + round);
        await disk.discard((part * PART) / 512, PART / 512);
        expect((await readDisk(disk, part * PART, PART)).equals(Buffer.alloc(PART))).toBe(true);
        await Promise.all([disk.write((part * PART) / 512, [data]), (round + part) % 4 === 0 && disk.flush()]);
        expect((await readDisk(disk, part * PART, PART)).equals(data)).toBe(true);
      }
    };
    await Promise.all(Array.from({ length: 8 }, (_, part) => exercise(part)));
    return readDisk(disk);
  });
  judge(file, content);
});

test.each(["64k", "512"])("with clusters of %s, discarded room is used again and given back", async (clusterSize) => {
  const file = path(`room-${clusterSize}`);
  qemuImg("create", "-f", "qcow2", "-o", `cluster_size=${clusterSize}`, file, "16M");
  await using(file, async (disk) => {
    for (const offset of [0, 8 * MiB, 4 * MiB]) {
      await disk.write(offset / 512, [noise(4 * MiB)]);
      await disk.flush();
      expect(disk.level.storedBytes).toBeLessThan(5 * MiB);
      expect(await disk.extents(0, 16 * MiB)).toEqual([{ offset, length: 4 * MiB, zero: false }]);
      expect((await coverage(disk, 4))[0].indexOf(1)).toBe(offset / (4 * MiB));
      await disk.discard(0, disk.sectorCount);
      await disk.flush();
      expect(statSync(file).size).toBeLessThan(600 * KiB);
    }
  });
  judge(file, Buffer.alloc(16 * MiB));
});

test("it grows to 64 TiB, and no further than its clusters allow", async () => {
  const file = make();
  await using(file, async (disk) => {
    await disk.resize((64 * 1024 * GiB) / 512);
    await disk.write(disk.sectorCount - 1, [Buffer.alloc(512, 7)]);
  });
  qemuImg("check", file);
  execFileSync("qemu-io", ["-c", `read -P 7 ${64 * 1024 * GiB - 512} 512`, file]);
  await using(make("-o cluster_size=512"), async (disk) => {
    await expect(disk.resize((129 * GiB) / 512)).rejects.toThrow(/its clusters allow 128 GiB/);
    expect(diskSize(disk)).toBe(SIZE);
  });
});

test("opening, reading and flushing leave the file alone", async () => {
  const file = edit(make(), (bytes) => bytes.fill(1, 79, 80).fill(0x80, 95, 96));
  const before = readFileSync(file);
  await using(file, (disk) => Promise.all([readDisk(disk), disk.flush()]));
  for (const text of [`memdiff:${file}`, `diff:${path("layer")}:${file}`]) await writeOnes(text);
  expect(readFileSync(file).equals(before)).toBe(true);
});

test("a full disk fails a write, and the writes before it are kept", async () => {
  const host = new MemoryHost({ image: readFileSync(make("-o cluster_size=4k")) });
  const file = host.files.get("image")!;
  file.quota = file.size + 100 * KiB;
  const disk = await openDisk(parseDisk("image"), host);
  await disk.write((1600 * KiB) / 512, [Buffer.alloc(8 * KiB, 1)]);
  await expect(disk.write((1700 * KiB) / 512, [Buffer.alloc(200 * KiB)])).rejects.toThrow(/quota/);
  await disk.close();
  writeFileSync(path("full"), file.bytes);
  judge(path("full"), withOnes(1600 * KiB, 8 * KiB));
});

test("after a flush has failed, none succeeds", async () => {
  const host = new MemoryHost({ image: readFileSync(make()) });
  const disk = await openDisk(parseDisk("image"), host);
  await disk.discard(0, 128);
  host.files.get("image")!.flushError = new Error("it broke");
  await expect(disk.flush()).rejects.toThrow(/may have lost writes: it broke/);
  host.files.get("image")!.flushError = undefined;
  await expect(disk.close()).rejects.toThrow(/may have lost writes/);
});

describe("what other programs leave in a file", () => {
  test.each([
    ["too low, under the dirty bit", (bytes) => bytes.fill(1, 79, 80).fill(0, firstRefcountBlock(bytes), firstRefcountBlock(bytes) + 64)],
    ["too high", (bytes) => bytes.fill(1, firstRefcountBlock(bytes), firstRefcountBlock(bytes) + 200)],
  ])("reference counts that are %s are put right", async (_, damage) => {
    const file = edit(make(), damage);
    await writeOnes(file, 1600 * KiB, 200 * KiB);
    expect(readFileSync(file)[79]).toBe(0);
    judge(file, withOnes(1600 * KiB, 200 * KiB));
  });

  test("an unknown extension is kept, and an unknown autoclear bit is cleared", async () => {
    const extension = Buffer.from("\x12\x34\x56\x78\0\0\0\x08whatever\0\0\0\0\0\0\0\0", "latin1");
    const file = edit(make(), (bytes) => bytes.fill(0x80, 95, 96).set(extension, bytes.readUInt32BE(100)));
    await writeOnes(file, 1600 * KiB);
    expect(readFileSync(file).includes(extension)).toBe(true);
    expect(readFileSync(file)[95]).toBe(0);
    judge(file, withOnes(1600 * KiB));
  });

  test("a bitmap that tracks writes misses none, and a disabled one stays as it is", async () => {
    const file = make();
    qemuImg("bitmap", "--add", file, "used");
    execFileSync("qemu-io", ["-c", "write -P 1 0 512", file]);
    qemuImg("bitmap", "--add", file, "fresh");
    qemuImg("bitmap", "--add", "--disable", file, "disabled");
    await writeOnes(file, 512);
    judge(file, withOnes(0, 1024));
    const bytes = readFileSync(file);
    const tableOf = (name: string) => pointer(bytes, bytes.lastIndexOf(name) - 24);
    expect([bytes.readBigUInt64BE(tableOf("fresh")), bytes.readBigUInt64BE(tableOf("disabled"))]).toEqual([1n, 0n]);
    expect(bytes.readBigUInt64LE(pointer(bytes, tableOf("used")))).toBe(0xffff_ffffn);
    expect(JSON.parse(qemuImg("info", "--output=json", file))["format-specific"].data.bitmaps).toHaveLength(3);
    await expect(using(file, (disk) => disk.resize(1))).rejects.toThrow(/it has dirty bitmaps/);
  });

  test.each([
    ["its L1 table", (bytes) => pointer(bytes, 40)],
    ["an L2 table", firstL2],
    ["a refcount block", firstRefcountBlock],
  ])("an image with a cluster of data in %s is only read", async (_, target) => {
    const file = edit(make(), (bytes) => bytes.writeBigUInt64BE(2n ** 63n + BigInt(target(bytes)), firstL2(bytes)));
    await expect(open(file)).rejects.toThrow(/holds a table and something else/);
    expect(await contentOf(file)).toHaveLength(SIZE);
  });

  test("a data file is written only if the user names it", async () => {
    const file = make("-o data_file=data");
    const data = join(dirname(file), "data");
    await expect(open(file)).rejects.toThrow(`add ,parent=${data} to the disk to let the guest write that file`);
    await writeOnes(`${file},parent=${data}`);
    judge(file, withOnes());
  });
});
