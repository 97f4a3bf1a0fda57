// Which files make up a disk, and which of them may be written.
import { copyFileSync, linkSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, relative } from "node:path";
import { describe, expect, test } from "vitest";
import { KiB, MiB } from "../../base/size.ts";
import { workerHost } from "../../host/node-worker.ts";
import { levelsOf } from "../disk.ts";
import { openDisk } from "../open.ts";
import { parseDisk } from "../spec.ts";
import { differencingVhd } from "../testing/differencing.ts";
import { noise } from "../testing/fakes.ts";
import { contentOf, open, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { RangeServer } from "../testing/range-server.ts";
import { filesOfImage } from "./image.ts";

const path = scratchFolder();

function place(name: string) {
  mkdirSync(dirname(path(name)), { recursive: true });
  return path(name);
}

function file(name: string, content: string | Uint8Array) {
  writeFileSync(place(name), content);
  return path(name);
}

function image(name: string, stored?: string) {
  qemuImg("create", "-u", "-f", "qcow2", ...(stored ? ["-F", "qcow2", "-b", stored] : []), place(name), "1M");
  return path(name);
}

const chainOf = (text: string) => using(text, (disk) => levelsOf(disk).map(({ level }) => level.name));

describe("a qcow2's parent", () => {
  const base = image("base/disk.qcow2");
  const unrelated = image("other/disk.qcow2");

  test.each(["alone/top.qcow2", "namesake/disk.qcow2", "other/top.qcow2"])(
    "in another folder is named for %s, and not guessed",
    async (name) => {
      const top = image(name, "../base/disk.qcow2");
      const option = `,parent=${dirname(top)}/../base/disk.qcow2`;
      await expect(open(top)).rejects.toThrow(
        `"../base/disk.qcow2" of ${top} is not beside it, and is opened only if you name it: add ${option} `,
      );
      expect(await chainOf(`${top},parent=${unrelated},parent=${base}`)).toEqual([top, base]);
      expect(await chainOf(top + option)).toHaveLength(2);
    },
  );

  test("beside it is found by any spelling", async () => {
    symlinkSync("base", path("link"));
    for (const stored of ["disk.qcow2", "./disk.qcow2", "../base/disk.qcow2", base, path("link/disk.qcow2")]) {
      expect(await chainOf(relative(".", image("base/top.qcow2", stored)))).toEqual([
        relative(".", path("base/top.qcow2")),
        relative(".", base),
      ]);
    }
  });

  test("is another disk of the machine only if the stored path leads there", async () => {
    const withNeighbour = (top: string) => openDisk({ ...parseDisk(top), neighbours: [base] }, workerHost).then((disk) => disk.close());
    await withNeighbour(image("near/one.qcow2", "../base/disk.qcow2"));
    await expect(withNeighbour(image("near/two.qcow2", "disk.qcow2"))).rejects.toThrow(/is missing/);
  });

  test("that the user names replaces the one beside it, unless it is a parent of that one", async () => {
    const moved = image("other/moved.qcow2", "disk.qcow2");
    expect(await filesOfImage({ file: moved, given: { files: [base] } }, workerHost.openFile)).toEqual([moved, base]);
    const middle = image("chain/disk.qcow2", "../base/disk.qcow2");
    const top = image("chain/top.qcow2", "disk.qcow2");
    expect(await chainOf(`${top},parent=${base}`)).toEqual([top, middle, base]);
  });

  test("must have the format that its child says", async () => {
    file("format/disk.img", noise(MiB));
    await expect(open(image("format/top.qcow2", "disk.img"))).rejects.toThrow(/is not the parent .* its format is raw, not qcow2/);
  });

  test("is named in a way that a shell does not act on", () =>
    expect(open(image("shell/top.qcow2", "/$(id)/it's"))).rejects.toThrow(String.raw`add ,parent='/$(id)/it'\''s' to`));

  test("on a server follows the same rule", async ({ onTestFinished }) => {
    const [top, parent] = [readFileSync(image("remote.qcow2", "../base/disk.qcow2")), readFileSync(base)];
    const server = await RangeServer.start({ "vm/top.qcow2": top, "vm/disk.qcow2": parent, "base/disk.qcow2": parent });
    onTestFinished(() => server.close());
    const urls = [server.url("vm/top.qcow2"), server.url("base/disk.qcow2")];
    await expect(open(urls[0])).rejects.toThrow(`add ,parent=${urls[1]} to`);
    expect(await chainOf(urls.join(",parent="))).toEqual(urls);
  });
});

test("a VHD's parent is the file of its name that has the right ID", async () => {
  const [right, wrong] = ["right", "wrong"].map((folder) => place(`${folder}/disk.vhd`));
  for (const parent of [right, wrong]) qemuImg("create", "-f", "vpc", "-o", "force_size=on", parent, "2M");
  const child = differencingVhd({
    content: Buffer.alloc(2 * MiB),
    holds: () => false,
    parent: readFileSync(right),
    parentPath: "..\\right\\disk.vhd",
  });
  const top = file("wrong/top.vhd", child);
  await expect(open(top)).rejects.toThrow(/add ,parent=\S+wrong\/..\/right\/disk.vhd to the disk .* is not the parent/);
  expect(await chainOf(`${top},ro,parent=${wrong},parent=${right}`)).toEqual([top, right]);
});

describe("a file that is not what its name promises", () => {
  const POINTER = `version https://git-lfs.github.com/spec/v1\noid sha256:${"0".repeat(64)}\nsize 12345\n`;
  const PAGE = "\n<!DOCTYPE html>\n<title>Sign in</title>".padEnd(1024);
  const disc = (size: number) => {
    const bytes = Buffer.alloc(size).fill("\x01CD001", 32 * KiB, 32 * KiB + 6);
    bytes.writeUInt32LE(1024, 32 * KiB + 80);
    bytes.writeUInt16LE(2048, 32 * KiB + 128);
    return bytes;
  };

  test.each([
    ["a.qcow2", POINTER, /is a Git LFS pointer.*git lfs pull/],
    ["a", POINTER, /is a Git LFS pointer/],
    ["a.img", "/annex/objects/SHA256E-s1--00.img\n", /is a git-annex pointer/],
    ["a.iso", "../.git/annex/objects/Xx/Yy/SHA256E-s1--00.iso/SHA256E-s1--00.iso", /is a git-annex pointer/],
    ["a.img", PAGE, /is a web page/],
    ["download", '<?xml version="1.0"?><Error><Code>AccessDenied</Code></Error>', /a server's error/],
    ["a.raw", "Not Found", /is text/],
    ["a.img", Buffer.alloc(5000).fill("\x55\xaa", 510, 512, "latin1"), /is cut short within a sector/],
    ["a.VHD", noise(4096), /is not a VHD,/],
    ["a.avhdx", Buffer.alloc(MiB), /is not a VHDX/],
    ["a.qcow2", "QF", /is not a qcow2 image/],
    ["a.iso", noise(64 * KiB), /is not a disc image/],
    ["a.iso", disc(MiB), /is cut short: its disc has 2097152 bytes/],
  ])("%s, number %#, is refused unless it is raw:", async (name, content, message) => {
    await expect(contentOf(file(name, content))).rejects.toThrow(message);
    expect((await contentOf(`raw:${path(name)}`)).subarray(0, content.length).equals(Buffer.from(content))).toBe(true);
  });

  test("is refused when it is empty, on a server, or a raw parent", async ({ onTestFinished }) => {
    await expect(open(file("empty.vhdx", ""))).rejects.toThrow(/is empty/);
    const server = await RangeServer.start({ "a.qcow2": Buffer.from(POINTER) });
    onTestFinished(() => server.close());
    await expect(open(server.url("a.qcow2"))).rejects.toThrow(/Git LFS pointer/);
    qemuImg("create", "-u", "-f", "qcow2", "-F", "raw", "-b", file("pointer", POINTER), path("on-pointer"), "1M");
    await expect(open(path("on-pointer"))).rejects.toThrow(/Git LFS pointer/);
  });

  test("but text under its own name is a disk, and a whole disc is a read-only one", async () => {
    expect(await contentOf(file("page.html", PAGE))).toHaveLength(1024);
    expect(await using(file("whole.iso", disc(2 * MiB)), (disk) => [disk.readOnly, disk.level.format])).toEqual([true, "iso"]);
  });
});

test("a built guest's root is never written, but a copy of it is", async () => {
  const root = image("guest/root.qcow2");
  file("guest/manifest.json", JSON.stringify({ kernelRelease: "6.1", root: { file: "root.qcow2" } }));
  symlinkSync(root, path("alias"));
  for (const name of [root, path("alias")]) await expect(open(name)).rejects.toThrow(/the root of a built guest.*memdiff:/);
  copyFileSync(root, path("root.qcow2"));
  for (const text of [`memdiff:${root}`, path("root.qcow2")]) expect(await using(text, (disk) => disk.readOnly)).toBe(false);
});

test("a file that cannot be opened for writing is refused, with the ways to leave it alone", async () => {
  const busy = image("busy.qcow2");
  await using(`${busy},ro`, () => expect(open(busy)).rejects.toThrow(/in use.*put memdiff: before the disk or ,ro after it/));
});

test("a file is not written while it is another disk's parent, by any path", async () => {
  const [parent, top] = [image("used/parent.qcow2"), image("used/top.qcow2", "parent.qcow2")];
  linkSync(parent, path("hard-link"));
  await using(top, () => expect(open(path("hard-link"))).rejects.toThrow(/in use by another disk.*,ro/));
  await using(parent, () => expect(open(top)).rejects.toThrow(/top.qcow2 needs its parent: .* which is writing to it/));
});

test("content that was handed over gets a layer in memory", async () => {
  const disk = await openDisk(
    { source: { kind: "image", file: new Blob([readFileSync(image("blob.qcow2"))]) }, readOnly: false },
    workerHost,
  );
  expect(levelsOf(disk).map(({ level }) => level.format)).toEqual(["memdiff", "qcow2"]);
});
