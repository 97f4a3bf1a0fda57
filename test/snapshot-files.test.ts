// What a restore does with the layers, images and folders that a snapshot names. The host writes to the disks in the guest's place.
import { execFileSync } from "node:child_process";
import {
  copyFileSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { create } from "@bufbuild/protobuf";
import { afterAll, describe, expect, test } from "vitest";
import { Machine } from "tabvisor";
import { openDisk } from "../src/disk/open.ts";
import { parseDisk } from "../src/disk/spec.ts";
import { buildPe, fatImage } from "../src/firmware/uefi/testing/images.ts";
import { workerHost } from "../src/host/node-worker.ts";
import { SnapshotReader } from "../src/state/snapshot-reader.ts";
import { LayerSchema, UefiBootSchema, Writes } from "../src/state/snapshot_pb.ts";
import { scratch, tabvisor } from "./support/command.ts";
import { content, refusal, rewritten, start, tracked } from "./support/snapshots.ts";
import { SPIN } from "./support/tiny-guests.ts";

const { folder } = scratch(afterAll);
const IMAGE = Buffer.alloc(4 * 2 ** 20, "image");

/** A new folder with the file base.raw, and a function that gives paths in it. */
function place() {
  const here = mkdtempSync(join(folder, "case-"));
  writeFileSync(join(here, "base.raw"), IMAGE);
  return (name: string) => join(here, name);
}

async function write(spelling: string, sector: number, text: string) {
  const disk = await openDisk(parseDisk(spelling), workerHost);
  await disk.write(sector, [Buffer.alloc(1024, text)]);
  await disk.close();
}

async function read(spelling: string) {
  const disk = await openDisk({ ...parseDisk(spelling), readOnly: true }, workerHost);
  const bytes = Buffer.alloc(IMAGE.length);
  await disk.read(0, [bytes]);
  await disk.close();
  return bytes;
}

async function saved(path: string, options) {
  const vm = await start(options);
  await vm.saveTo(path);
  await vm.stop();
  return path;
}

/** Restores, and gives the first disk's content and its top level's format. */
async function restoredDisk(snapshot: string, options = {}) {
  const vm = await tracked(Machine.restore(snapshot, options));
  const found = { bytes: await content(vm, 0), format: (await vm.disks.list())[0]!.levels[0]!.format };
  await vm.stop();
  return found;
}

const qemuImg = (...args: string[]) => execFileSync("qemu-img", args);

const DISKS = {
  "a layer beneath a cache": (at) => `cache:${at("cache")}:diff:${at("layer")}:${at("base.raw")},write-back`,
  "a dynamic VHDX": (at) => (qemuImg("convert", "-O", "vhdx", "-o", "block_size=1M", at("base.raw"), at("disk.vhdx")), at("disk.vhdx")),
  "a qcow2 whose parent is elsewhere": (at) => {
    mkdirSync(at("top"));
    qemuImg("create", "-f", "qcow2", "-F", "raw", "-b", "../base.raw", at("top/disk.qcow2"));
    return `${at("top/disk.qcow2")},parent=${at("base.raw")}`;
  },
};

describe.each(Object.entries(DISKS))("%s that has been written since the save", (_, spell) => {
  test("is refused, runs as a copy, and is taken back, again and again", async () => {
    const at = place();
    const disk = spell(at);
    await write(disk, 10, "before");
    const snapshot = await saved(at("s.tv"), { disks: [disk] });
    const then = await restoredDisk(snapshot);
    expect(then.format).not.toMatch(/^mem/);
    expect(then.bytes.toString("latin1", 5120, 5126)).toBe("before");

    for (const sector of [11, 3000]) {
      await write(disk, sector, "later");
      const later = await read(disk);
      expect(await refusal(snapshot)).toMatch(/has changed since.*--revert.*--discard/);
      const copy = await restoredDisk(snapshot, { discard: true });
      expect([copy.format.slice(0, 3), copy.bytes.equals(then.bytes)]).toEqual(["mem", true]);
      expect((await read(disk)).equals(later)).toBe(true);
      expect((await restoredDisk(snapshot, { revert: true })).bytes.equals(then.bytes)).toBe(true);
    }
    expect((await restoredDisk(snapshot)).format).toBe(then.format);
  });
});

test("a disk that is in use is refused, and any number of copies may run beside it", async () => {
  const at = place();
  const vm = await start({ disks: [at("base.raw"), `diff:${at("layer")}:mem:1M`] });
  const snapshot = await vm.save();
  expect(await refusal(snapshot)).toMatch(/in use.*--revert.*--discard/);
  expect(await refusal(snapshot, { revert: true })).toMatch(/in use/);
  expect(await refusal(snapshot, { revert: true, discard: true })).toMatch(/not both/);
  const copies = await Promise.all([1, 2].map(() => tracked(Machine.restore(snapshot, { discard: true }))));
  for (const copy of copies) expect((await content(copy, 0)).equals(IMAGE)).toBe(true);
});

test("an image is taken back to its size, counts as unchanged when only touched, and is not needed for a copy", async () => {
  const at = place();
  const snapshot = await saved(at("s.tv"), { disks: [at("base.raw")] });
  utimesSync(at("base.raw"), 0, 0);
  const vm = await tracked(Machine.restore(snapshot));
  await vm.disks.resize(0, "1M", { shrink: true });
  await vm.stop();
  await restoredDisk(snapshot, { revert: true });
  expect(readFileSync(at("base.raw")).equals(IMAGE)).toBe(true);
  rmSync(at("base.raw"));
  expect(await refusal(snapshot)).toMatch(/no such file.*--discard/);
  expect((await restoredDisk(snapshot, { discard: true })).bytes.equals(IMAGE)).toBe(true);
});

test("a damaged snapshot takes no disk back", async () => {
  const at = place();
  const snapshot = await saved(at("s.tv"), { disks: [at("base.raw")] });
  await write(at("base.raw"), 0, "later");
  const [later, bytes] = [readFileSync(at("base.raw")), readFileSync(snapshot)];
  const last = Number((await SnapshotReader.open(new Blob([bytes]), workerHost.openFile)).index.drives[0]!.end) - 1;
  writeFileSync(snapshot, bytes.with(last, bytes[last]! ^ 1));
  expect(await refusal(snapshot, { revert: true })).toContain("corrupt");
  expect(readFileSync(at("base.raw")).equals(later)).toBe(true);
});

test("a new layer is filled from the snapshot, and a changed base is named as the cause", async () => {
  const at = place();
  const disk = `diff:${at("layer")}:${at("base.raw")}`;
  await write(disk, 0, "kept");
  const snapshot = await saved(at("s.tv"), { disks: [disk] });
  const other = `diff:${at("other")}:${at("base.raw")}`;
  await restoredDisk(snapshot, { disks: [other] });
  expect((await read(other)).toString("latin1", 0, 4)).toBe("kept");
  await write(at("base.raw"), 0, "changed");
  expect(await refusal(snapshot)).toMatch(/^the base disk of LUN 0 has changed/);
});

test("a disk's endings are honoured or refused", async () => {
  const at = place();
  const image = at("base.raw");
  const snapshot = await saved(at("s.tv"), { disks: [image] });
  for (const ending of ["ro", "dvd", "rebase"])
    expect(await refusal(snapshot, { disks: [`${image},${ending}`] })).toContain(`cannot have ,${ending}`);
  expect(await refusal(snapshot, { disks: [`${image},sector=4096`] })).toContain("had 512-byte sectors");
  expect(await refusal(snapshot, { disks: { 0: `${image},lun=2` } })).toContain("ends with ,lun=2");
  expect(await refusal(snapshot, { disks: [`diff:${at("layer")}:${image}`] })).toContain("written in place");
  expect((await restoredDisk(snapshot, { disks: [`memdiff:${image}`] })).format).toBe("mem");
});

test("a share's endings are honoured, and the rest stay as they were saved", async () => {
  const at = place();
  mkdirSync(at("src"));
  writeFileSync(at("src/a"), "");
  const snapshot = await saved(at("s.tv"), { shares: [`${at("src")},uid=7,gid=8`, "mem:"] });
  const vm = await tracked(Machine.restore(snapshot, { shares: [`${at("src")},ro,gid=9`] }));
  await expect(vm.shares.share!.unlink("a")).rejects.toMatchObject({ code: "EROFS" });
  expect(await vm.shares.share!.stat("a")).toMatchObject({ uid: 7, gid: 9 });
  expect(await refusal(snapshot, { shares: { share1: at("src") } })).toContain("was in memory");
  expect(await refusal(snapshot, { shares: [`${at("src")},tag=src`] })).toContain("its tags are share, share1");
});

describe("a snapshot that this user did not save in that place", () => {
  test("reaches no folder and writes no file until the printed flags are added", async () => {
    const at = place();
    mkdirSync(at("it's here"));
    const snapshot = await saved(at("s.tv"), { disks: [`diff:${at("layer")}:${at("base.raw")}`], shares: [`${at("it's here")},ro`] });
    copyFileSync(snapshot, at("copy.tv"));
    rmSync(at("layer"));
    const stranger = { env: { ...process.env, XDG_STATE_HOME: at("state") } };
    const flags = `--disk diff:${at("layer")}:${at("base.raw")},lun=0 --share '${at("it'\\''s here")},tag=share,ro'`;
    for (const [file, options] of [
      [at("copy.tv"), {}],
      [snapshot, stranger],
    ]) {
      const { code, stderr } = await tabvisor(["run", "--restore", file], options);
      expect([code, stderr.split("again: ")[1]]).toEqual([2, `${flags}\n`]);
    }
    expect(await tabvisor(["serve", "--restore", at("copy.tv")])).toMatchObject({ code: 2, stderr: expect.stringContaining("--share") });
    expect(existsSync(at("layer"))).toBe(false);
    const words = execFileSync("sh", ["-c", `printf '%s\\n' ${flags}`], { encoding: "utf8" })
      .trim()
      .split("\n");
    expect((await tabvisor(["run", "--restore", at("copy.tv"), "--timeout", "5", ...words])).code).toBe(124);
  });

  test("cannot choose the data file of an image that the user names", async () => {
    const at = place();
    qemuImg("create", "-f", "qcow2", "-o", `data_file=${at("data")}`, at("disk.qcow2"), "1M");
    renameSync(await saved(at("s.tv"), { disks: [`${at("disk.qcow2")},parent=${at("data")}`] }), at("moved.tv"));
    expect(await refusal(at("moved.tv"), { disks: [at("disk.qcow2")] })).toContain(`--disk ${at("disk.qcow2")},lun=0,parent=${at("data")}`);
  });

  test("needs no flag to read a base, or to run as a copy", async () => {
    const at = place();
    renameSync(await saved(at("s.tv"), { disks: [`diff:${at("layer")}:${at("base.raw")}`] }), at("moved.tv"));
    expect((await restoredDisk(at("moved.tv"), { discard: true })).bytes.equals(IMAGE)).toBe(true);
  });

  test("gains nothing by a changed header, or by a folder that has become a link", async () => {
    const at = place();
    mkdirSync(at("shared"));
    const vm = await start({ disks: [`${at("base.raw")},ro`], shares: [`${at("shared")},ro`] });
    const snapshot = await vm.save();
    await vm.stop();
    const refusalWith = async (change) => refusal(await rewritten(snapshot, change));
    expect(await refusalWith((header) => (header.shares[0].readOnly = false))).toContain("--share");
    expect(await refusalWith((header) => Object.assign(header.drives[0], { readOnly: false, writes: Writes.NONE }))).toContain("--disk");
    expect(
      await refusalWith((header) => header.drives[0].layers.push(create(LayerSchema, { kind: "cache", name: at("cache") }))),
    ).toContain("--disk cache:");
    expect(
      await refusalWith((header) =>
        Object.assign(header, { options: '{"uefi":true}', uefi: create(UefiBootSchema, { nvram: at("vars") }) }),
      ),
    ).toContain("--nvram");
    expect(await refusalWith((header) => Object.assign(header.drives[0].base[0], { whole: undefined, stamp: undefined }))).toContain(
      "nothing shows",
    );
    rmSync(at("shared"), { recursive: true });
    symlinkSync(folder, at("shared"));
    expect(await refusal(snapshot)).toContain("--share");
  });
});

test("the UEFI variables that are kept with a disk go on in their store, which can move on like the disk", async () => {
  const at = place();
  writeFileSync(at("system.img"), fatImage({ "EFI/BOOT/BOOTX64.EFI": buildPe(Uint8Array.from(SPIN)) }));
  const key = (byte: number) => Buffer.from(Buffer.alloc(32, byte).toString("hex"));
  const stored = () => readFileSync(at("system.img.nvram"));
  const vm = await tracked(Machine.start({ uefi: true, memory: "128M", disks: [at("system.img")] }));
  await vm.nvram.enrol("dbx", key(1));
  const snapshot = await vm.save();
  await vm.stop();
  const then = stored();
  const enrolIn = async (options) => {
    const copy = await tracked(Machine.restore(snapshot, options));
    await copy.nvram.enrol("dbx", key(2));
    await copy.stop();
  };
  await enrolIn({ discard: true });
  expect(stored().equals(then)).toBe(true);
  await enrolIn({});
  expect(stored().includes(Buffer.alloc(32, 2))).toBe(true);
  expect(await refusal(snapshot)).toMatch(/system.img.nvram, which keeps the UEFI variables, has changed.*--revert/);
  await restoredDisk(snapshot, { revert: true });
  expect(stored().equals(then)).toBe(true);
});
