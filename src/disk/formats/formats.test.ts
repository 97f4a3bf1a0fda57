import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readFileSync, statSync, truncateSync, utimesSync, writeFileSync } from "node:fs";
import { gzipSync } from "node:zlib";
import fc from "fast-check";
import { beforeAll, describe, expect, test } from "vitest";
import { ConfigError } from "../../base/errors.ts";
import { guidFromBytes } from "../../base/guid.ts";
import { GiB, KiB, MiB } from "../../base/size.ts";
import { workerHost } from "../../host/node-worker.ts";
import { BlobSink } from "../convert/blob-sink.ts";
import { convertDisk } from "../convert/convert.ts";
import { diskSize } from "../disk.ts";
import { openDisk } from "../open.ts";
import { differencingVhd, differencingVhdx } from "../testing/differencing.ts";
import { noise, readDisk } from "../testing/fakes.ts";
import { contentOf, open, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { RangeServer } from "../testing/range-server.ts";
import { libvhdi } from "../testing/vhd-kinds.ts";

const path = scratchFolder();
const RAW = path("source.raw");
/** Noise, holes and text, which no block or cluster size lines up with. */
const CONTENT = Buffer.alloc(6 * MiB)
  .fill(noise(300_000), 1000, 301_000)
  .fill("the quick brown fox ", 1_900_000, 2_300_000)
  .fill(noise(5000, 2), 6 * MiB - 5000);

beforeAll(() => writeFileSync(RAW, CONTENT));

let made = 0;
/** `options` is the format, and then arguments of qemu-img convert. */
function make(options: string, name = `image-${made++}`) {
  qemuImg("convert", "-f", "raw", "-O", ...options.split(" "), RAW, path(name));
  return path(name);
}

function edited(file: string, edit: (bytes: Buffer) => Uint8Array) {
  writeFileSync(file, edit(readFileSync(file)));
  return file;
}

const openContent = (file, files = []) => openDisk({ source: { kind: "image", file }, readOnly: true, files }, workerHost);

async function expectContent(text: string, expected = CONTENT) {
  expect((await contentOf(text)).equals(expected)).toBe(true);
}

describe("what qemu-img makes", () => {
  test.each([
    "qcow2",
    "qcow2 -o compat=0.10",
    "qcow2 -o compat=0.10 -c",
    "qcow2 -o cluster_size=512,refcount_bits=1",
    "qcow2 -o cluster_size=512 -c",
    "qcow2 -o cluster_size=2M -c",
    "qcow2 -o compression_type=zstd -c",
    "qcow2 -o compression_type=zstd,cluster_size=2M -c",
    "qcow2 -o compression_type=zstd,cluster_size=1k -c",
    "qcow2 -o preallocation=metadata,lazy_refcounts=on",
    "qcow2 -o extended_l2=on,cluster_size=128k",
    "qcow2 -o extended_l2=on,cluster_size=16k -c",
    `qcow2 -o data_file=${path("clusters")}`,
    "vpc -o force_size=on",
    "vpc -o force_size=on,subformat=fixed",
    "vhdx",
    "vhdx -o block_size=1M,block_state_zero=off",
    "vhdx -o subformat=fixed,block_size=4M,log_size=2M",
  ])("%s", (options) => expectContent(make(options)));

  test.each(["compat=1.1", "extended_l2=on"])("a qcow2 (%s) on a shorter one on a raw file, with zeros over them", async (option) => {
    const [middle, top] = [path(`middle ${option}`), path(`top ${option}`)];
    qemuImg("create", "-f", "qcow2", "-b", "source.raw", "-F", "raw", middle);
    qemuImg("create", "-f", "qcow2", "-o", option, "-b", middle, "-F", "qcow2", top, "7M");
    execFileSync("qemu-io", ["-c", "write -P 1 4k 200k", middle]);
    execFileSync("qemu-io", ["-c", "write -P 2 10k 3k", "-c", "write -z 64k 70k", "-c", "write -P 3 6500k 1k", top]);
    const expected = Buffer.concat([CONTENT], 7 * MiB)
      .fill(1, 4 * KiB, 204 * KiB)
      .fill(2, 10 * KiB, 13 * KiB);
    await expectContent(top, expected.fill(0, 64 * KiB, 134 * KiB).fill(3, 6500 * KiB, 6501 * KiB));
  });

  test.each(["qcow2", "vhdx", "vpc"])("a 1 TiB %s costs little to open and read", async (format) => {
    const file = path(`huge.${format}`);
    qemuImg("create", "-f", format, ...(format === "vpc" ? ["-o", "force_size=on"] : []), file, "1T");
    execFileSync("qemu-io", ["-f", format, "-c", "write -P 7 1000G 4k", file]);
    const server = await RangeServer.start({ huge: readFileSync(file) });
    await using(server.url("huge"), async (disk) => {
      expect(diskSize(disk)).toBe(1024 * GiB);
      expect(await readDisk(disk, 1000 * GiB, 8192)).toEqual(Buffer.alloc(8192).fill(7, 0, 4096));
    }).finally(() => server.close());
    expect(server.bytesSent).toBeLessThan(MiB);
  });
});

describe("differencing images", () => {
  const holds = (offset: number) => (offset >= 4 * MiB && offset < 5 * MiB) || (offset < MiB && offset % 20_480 < 12_288);
  const changes = noise(CONTENT.length, 3);
  const content = Buffer.from(CONTENT.map((byte, offset) => (holds(offset) ? changes[offset] : byte)));

  async function vhdxPair(sectorSize: number) {
    const sink = new BlobSink();
    await using(`${RAW},ro,sector=${sectorSize}`, (disk) => convertDisk(disk, "vhdx", sink));
    const parent = Buffer.from(await sink.toBlob().arrayBuffer());
    const parentPath = `C:\\Users\\Public\\Hyper-V\\Bäse ${sectorSize}.vhdx`;
    return { parent, child: differencingVhdx({ content, holds, parent, parentPath }, sectorSize, guidFromBytes(parent, 64 * KiB + 32)) };
  }

  test.each(["dynamic", "fixed"])("a VHD on a %s one", async (subformat) => {
    const parent = make(`vpc -o force_size=on,subformat=${subformat}`, `${subformat}.vhd`);
    const parentPath = `D:\\disks\\${subformat}.vhd`;
    writeFileSync(path("child.vhd"), differencingVhd({ content, holds, parent: readFileSync(parent), parentPath }));
    expect(libvhdi(parent, path("child.vhd")).equals(content)).toBe(true);
    await expectContent(path("child.vhd"), content);
    make(`vpc -o force_size=on,subformat=${subformat}`, `${subformat}.vhd`);
    await expect(open(path("child.vhd"))).rejects.toThrow(/is not the parent of .*child.vhd/);
  });

  test.each([512, 4096])("a VHDX with %d-byte sectors", async (sectorSize) => {
    const { parent, child } = await vhdxPair(sectorSize);
    const files = [path(`Bäse ${sectorSize}.vhdx`), path("child.avhdx")];
    writeFileSync(files[0], parent);
    writeFileSync(files[1], child);
    expect(libvhdi(files[0]).equals(CONTENT)).toBe(true);
    expect(libvhdi(...files).equals(content)).toBe(true);
    await expectContent(files[1], content);
    expect(await using(files[1], (disk) => disk.sectorSize)).toBe(sectorSize);
    writeFileSync(files[0], (await vhdxPair(sectorSize)).parent);
    await expect(open(files[1])).rejects.toThrow(/is not the parent/);
  });

  test("a parent is found among the files given, in any case, and beside a URL", async ({ onTestFinished }) => {
    const { parent, child } = await vhdxPair(512);
    const given = await openContent(new Blob([child]), [new File([], "other"), new File([parent], "BÄSE 512.VHDX")]);
    expect((await readDisk(given)).equals(content)).toBe(true);
    const server = await RangeServer.start({ "vm/child.avhdx": child, "vm/Bäse 512.vhdx": parent });
    onTestFinished(() => server.close());
    await expectContent(server.url("vm/child.avhdx"), content);
  });

  test.each([RAW, "../source.raw"])("the stored path %s is not followed", async (stored) => {
    mkdirSync(path("inner"), { recursive: true });
    const child = path("inner/child.qcow2");
    qemuImg("create", "-f", "qcow2", "-b", stored, "-F", "raw", child);
    await expect(open(child)).rejects.toThrow(`the parent "${stored}" of ${child} is not beside it`);
    await expectContent(`${child},parent=${RAW}`);
  });

  test("a loop is refused, and a raw parent is not probed", async () => {
    qemuImg("create", "-u", "-f", "qcow2", "-b", "loop", "-F", "qcow2", path("loop"), "1M");
    await expect(open(path("loop"))).rejects.toThrow(/parents form a loop/);
    qemuImg("create", "-u", "-f", "qcow2", "-b", "loop", "-F", "raw", path("on-raw"), "512");
    await expectContent(path("on-raw"), readFileSync(path("loop")).subarray(0, 512));
  });
});

describe("what cannot be read is named", () => {
  test.each([
    ["vmdk", /VMDK/],
    ["vmdk -o subformat=monolithicFlat", /VMDK/],
    ["vdi", /VDI/],
    ["qed", /QED/],
    ["qcow", /qcow format, version 1/],
    ["qcow2 --object secret,id=key,data=secret -o encrypt.format=aes,encrypt.key-secret=key", /encrypted qcow2/],
  ])("%s", (options, message) => expect(open(make(options))).rejects.toThrow(message));

  test("an archive, unless it is said to be raw", async () => {
    writeFileSync(path("packed"), Buffer.concat([gzipSync("a disk")], 512));
    await expect(open(path("packed"))).rejects.toThrow(/in gzip format.*unpack it/);
    expect(await contentOf(`raw:${path("packed")}`)).toEqual(readFileSync(path("packed")));
    await expect(openContent(execFileSync("xz", ["-0c", RAW]))).rejects.toThrow(/in xz format/);
  });

  test.each(["qcow2", "qcow2 -c", "vpc", "vhdx -o block_size=1M"])("a %s that is cut short", async (options) => {
    const file = make(options);
    const { size } = statSync(file);
    for (const length of [size - 70_000, size >> 1, 600, 20]) {
      truncateSync(file, length);
      await expect(open(file)).rejects.toThrow(/is damaged/);
    }
  });

  test.each([
    ["vpc -o subformat=fixed", (bytes) => bytes.fill(9, bytes.length - 470, bytes.length - 469), /checksum of its VHD footer/],
    ["vpc", (bytes) => bytes.fill(9, 540, 541), /checksum of its VHD header/],
    ["vhdx", (bytes) => bytes.fill(9, 65 * KiB, 66 * KiB).fill(9, 129 * KiB, 130 * KiB), /both VHDX headers/],
    ["qcow2", (bytes) => bytes.fill(2, 79, 80), /marked as corrupt/],
    ["qcow2", (bytes) => bytes.fill(1, 78, 79), /qcow2 features 0x100/],
  ])("a %s with a wrong field", (options, edit, message) => expect(open(edited(make(options), edit))).rejects.toThrow(message));

  test("but one good copy of a header is enough", async () => {
    await expectContent(edited(make("vhdx"), (bytes) => bytes.fill(0, 128 * KiB, 200 * KiB)));
    await expectContent(edited(make("vpc -o force_size=on"), (bytes) => bytes.fill(0, bytes.length - 512)));
  });

  test.each([
    ["qcow2 -c -o cluster_size=4k", [0, 12 * KiB, 16 * KiB, 20 * KiB]],
    ["qcow2 -c -o cluster_size=16k,compression_type=zstd,extended_l2=on", [0, 48 * KiB, 64 * KiB, 80 * KiB]],
    ["vpc", [0, 512, 1536]],
    ["vhdx -o block_size=1M", [2 * MiB, 3 * MiB, 3 * MiB + 64 * KiB]],
  ])("any damage to the tables of a %s gives bytes or a plain error", async (options, tables) => {
    const image = readFileSync(make(options));
    const place = fc.tuple(fc.constantFrom(...tables), fc.nat(127)).map(([table, at]) => table + at);
    await fc.assert(
      fc.asyncProperty(place, fc.integer({ min: 1, max: 255 }), async (at, flip) => {
        image[at] ^= flip;
        const outcome = await openContent(image)
          .then((disk) => readDisk(disk, 0, Math.min(diskSize(disk), 128 * KiB)))
          .catch((error) => error);
        image[at] ^= flip;
        expect(outcome).toBeInstanceOf(outcome instanceof Error ? ConfigError : Buffer);
      }),
      { seed: 6, numRuns: 80 },
    );
  });
});

describe("writing", () => {
  const written = Buffer.from(CONTENT).fill(5, 512, 1024);
  const write = (text: string) => using(text, (disk) => disk.write(1, [Buffer.alloc(512, 5)]));

  test.each(["raw", "vpc -o force_size=on,subformat=fixed"])("%s is written and resized in place", async (options) => {
    const file = make(options);
    await write(file);
    for (const size of [8 * MiB, MiB]) {
      await using(file, (disk) => disk.resize(size / 512));
      qemuImg("convert", "-f", options.split(" ")[0], file, path("check"));
      expect(readFileSync(path("check")).equals(Buffer.concat([written], size))).toBe(true);
    }
  });

  test("a guest cannot turn a raw image into another format, nor a fixed VHD", async () => {
    const header = readFileSync(make("qcow2")).subarray(0, 512);
    const file = make("raw");
    await expect(using(file, (disk) => disk.write(0, [header]))).rejects.toThrow(/look like a qcow2 image/);
    await expectContent(file);
    await using(`raw:${file}`, (disk) => disk.write(0, [header]));
    const fixed = make("vpc -o force_size=on,subformat=fixed");
    await using(fixed, (disk) => disk.write(0, [header]));
    await expectContent(fixed, Buffer.from(CONTENT).fill(header, 0, 512));
  });

  test("a file has one writer by any path, and a layer has one writer or many readers", async () => {
    const file = make("raw", "locked");
    await using(file, () => expect(open(`${path()}/./locked`)).rejects.toThrow(/in use by another/));
    const layered = `diff:${path("layer")}:${file}`;
    await using(layered, async () => {
      for (const text of [layered, `${layered},ro`]) await expect(open(text)).rejects.toThrow(/in use by another/);
    });
    await using(`${layered},ro`, async () => {
      await expectContent(layered);
      await expect(open(layered)).rejects.toThrow(/in use by another/);
    });
    await write(layered);
    await expectContent(layered, written);
  });

  test("a base that changes while in use fails its reads", async () => {
    const file = make("raw");
    await using(`memdiff:${file}`, async (disk) => {
      copyFileSync(RAW, file);
      utimesSync(file, 1, 1);
      await expect(readDisk(disk)).rejects.toThrow(/changed while in use/);
    });
  });

  test("a layer on a 1 TiB sparse file goes by the time of its last change", async () => {
    const file = make("raw");
    truncateSync(file, 1024 * GiB);
    const layered = `diff:${path("on-huge")}:${file}`;
    await write(layered);
    expect(await using(layered, (disk) => readDisk(disk, 0, 1024))).toEqual(written.subarray(0, 1024));
    utimesSync(file, 1, 1);
    await expect(open(layered)).rejects.toThrow(/the modification time of .* is 1970/);
  });
});

test("a qcow2 that reuses one L2 table to describe a vast disk is refused", async () => {
  const file = edited(make("qcow2 -o cluster_size=512"), (bytes) => {
    const l1 = Number(bytes.readBigUInt64BE(40));
    return bytes.copyWithin(l1 + 8, l1, l1 + 8);
  });
  await expect(open(file)).rejects.toThrow("names an L2 table twice");
});
