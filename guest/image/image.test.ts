// The writers are judged by the tools that own the formats.
import { execFileSync } from "node:child_process";
import { createHash } from "node:crypto";
import { createReadStream, linkSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scratchFolder } from "../testing/mirror.ts";
import { writeExt4 } from "../../src/guests/image/ext4.ts";
import { writeQcow2 } from "./qcow2.ts";
import { readTar } from "./tar.ts";
import { FileTree, FileType } from "./tree.ts";

const MiB = 2 ** 20;
const env = { PATH: `${process.env.PATH}:/usr/sbin:/sbin` };
const run = (program, ...args) => execFileSync(program, args, { env, maxBuffer: 64 * MiB, stdio: "pipe" });

test("an ext4 image in qcow2 passes both checkers and holds its files", async () => {
  const tree = new FileTree(1_700_000_000);
  const noise = createHash("shake256", { outputLength: MiB + 1 }).digest();
  tree.file("data/noise", noise);
  tree.link("data/größe", tree.get("data/noise"));
  tree.file("empty", "");
  tree.symlink("short", "data");
  tree.symlink("long", "x".repeat(60));
  tree.add("dev/disk", { type: FileType.block, major: 259, minor: 300, uid: 100_000 });
  // More than one group's inodes, in a directory of many blocks.
  for (let index = 0; index < 9000; index++) tree.file(`many/file-${index}`, `${index}`);

  const [qcow2, raw] = ["a.qcow2", "a.raw"].map((name) => join(scratchFolder(), name));
  await writeQcow2(writeExt4(tree, 1024 * MiB, "test"), qcow2);
  run("qemu-img", "check", qcow2);
  run("qemu-img", "convert", "-O", "raw", qcow2, raw);
  run("e2fsck", "-fn", raw);
  const debugfs = (request) => run("debugfs", "-R", request, raw);
  expect(debugfs("cat data/größe").equals(noise)).toBe(true);
  expect(`${debugfs("cat many/file-8999")}`).toBe("8999");
  expect(`${debugfs("cat long")}`).toBe("x".repeat(60));
  expect(`${debugfs("stat dev/disk")}`).toMatch(/User: 100000[^]*259:300/);
});

test("files that do not fit are refused", () => {
  const tree = new FileTree();
  tree.file("large", Buffer.alloc(100 * MiB));
  expect(() => writeExt4(tree, 128 * MiB, "test")).toThrow("do not fit");
});

test("a tar archive keeps its links, modes and owners", async () => {
  const folder = scratchFolder();
  const name = "n".repeat(200);
  mkdirSync(join(folder, "in"));
  writeFileSync(join(folder, "in", name), "text", { mode: 0o700 });
  linkSync(join(folder, "in", name), join(folder, "in/hard"));
  symlinkSync("/elsewhere", join(folder, "in/soft"));
  run("tar", "-cf", join(folder, "a.tar"), "--owner=:7", "-C", folder, "in");
  const tree = await readTar(createReadStream(join(folder, "a.tar")));
  expect(tree.get("in/hard")).toBe(tree.get(`in/${name}`));
  expect(tree.get("in/hard")).toMatchObject({ permissions: 0o700, uid: 7, data: readFileSync(join(folder, "in/hard")) });
  expect(`${tree.get("in/soft").data}`).toBe("/elsewhere");
});
