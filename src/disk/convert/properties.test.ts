// What a conversion does with a disk's sector size, size and ID.

import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { beforeEach, expect, test } from "vitest";
import { guidFromBytes } from "../../base/guid.ts";
import { threadLog } from "../../base/log.ts";
import { KiB, MiB } from "../../base/size.ts";
import { writeNodeImage } from "../../host/node-sink.ts";
import { diskIdOf } from "../disk.ts";
import { noise } from "../testing/fakes.ts";
import { contentOf, qemuImg, scratchFolder, using } from "../testing/files.ts";
import { convertDisk } from "./convert.ts";

const path = scratchFolder();
const convert = (text: string, format, name: string) =>
  using(text, (disk) => writeNodeImage(path(name), (sink) => convertDisk(disk, format, sink)));

let warnings: string[];
beforeEach(() => {
  warnings = [];
  threadLog.sink = ({ message }) => warnings.push(message);
});

test.each(["vhd", "qcow2"])("4096-byte sectors are refused for %s", async (format) => {
  await expect(convert("mem:1M,sector=4096", format, "refused")).rejects.toThrow(/4096-byte sectors as .*write it as vhdx/);
  expect(existsSync(path("refused"))).toBe(false);
});

test("a raw image of a disk with 4096-byte sectors comes with the way to open it", async () => {
  await convert("mem:1M", "raw", "small.img");
  await convert("mem:1M,sector=4096", "raw", "large.img");
  expect(warnings).toEqual([expect.stringContaining("open it with ,sector=4096")]);
});

test("a VHD is rounded up to a whole MiB, and the user is told", async () => {
  await convert("mem:2M", "vhd", "whole.vhd");
  await convert(`mem:${MiB + 512}`, "vhd", "odd.vhd");
  expect(warnings).toEqual([expect.stringContaining("from 1049088 bytes to 2 MiB")]);
  for (const name of ["whole.vhd", "odd.vhd"]) expect(readFileSync(path(name)).length).toBe(2 * MiB + 512);
});

test("a VHDX keeps its disk ID through layers and a conversion, and other disks get a new one", async () => {
  qemuImg("create", "-f", "vhdx", path("qemu.vhdx"), "4M");
  // QEMU puts the metadata at 3 MiB, and the ID after two items of 8 bytes.
  const stored = guidFromBytes(readFileSync(path("qemu.vhdx")), 3 * MiB + 64 * KiB + 16);
  await convert(`diff:${path("layer")}:${path("qemu.vhdx")}`, "vhdx", "copy.vhdx");
  await convert("mem:1M", "vhdx", "a.vhdx");
  await convert("mem:1M", "vhdx", "b.vhdx");
  const ids = await Promise.all(["copy.vhdx", "a.vhdx", "b.vhdx"].map((name) => using(`${path(name)},ro`, diskIdOf)));
  expect(ids[0]).toBe(stored);
  expect(new Set(ids).size).toBe(3);
});

test("a block in state 5, which older VHDX files have, reads as zeros", async () => {
  writeFileSync(path("content"), noise(2 * MiB));
  await convert(`${path("content")},ro`, "vhdx", "old.vhdx");
  writeFileSync(path("old.vhdx"), readFileSync(path("old.vhdx")).fill(5, 3 * MiB, 3 * MiB + 1));
  expect((await contentOf(path("old.vhdx"))).equals(noise(2 * MiB).fill(0, 0, MiB))).toBe(true);
});
