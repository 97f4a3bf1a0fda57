// Small PE images and disks, made by hand or by the usual tools.

import { execFileSync } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

export const LINKED_BASE = 0x1_4000_0000n;
export const CODE_ADDRESS = 0x1000;

/** One section that starts with the entry point. `pointers` are the offsets in it of addresses to relocate. */
export function buildPe(code: Uint8Array, { subsystem = 10, machine = 0x8664, pointers = [] as number[] } = {}) {
  const relocationsAt = Math.ceil(code.length / 8) * 8;
  const size = Math.ceil((relocationsAt + 8 + pointers.length * 2) / 512) * 512;
  const file = Buffer.alloc(512 + size);
  const [optional, section] = [0x58, 0x58 + 240];
  file.write("MZ");
  file.write("PE", 0x40);
  for (const [at, value] of [
    [0x44, machine],
    [0x46, 1],
    [0x54, 240],
    [0x56, 0x22],
    [optional, 0x20b],
    [optional + 68, subsystem],
  ])
    file.writeUInt16LE(value, at);
  const words = [
    [0x3c, 0x40],
    ...[
      [16, CODE_ADDRESS],
      [32, 0x1000],
      [36, 512],
      [56, CODE_ADDRESS + size],
      [60, 512],
      [108, 16],
    ].map(([at, value]) => [optional + at, value]),
    ...[
      [152, CODE_ADDRESS + relocationsAt],
      [156, 8 + pointers.length * 2],
    ].map(([at, value]) => [optional + at, value]),
    ...[
      [8, size],
      [12, CODE_ADDRESS],
      [16, size],
      [20, 512],
    ].map(([at, value]) => [section + at, value]),
    [512 + relocationsAt, CODE_ADDRESS],
    [512 + relocationsAt + 4, 8 + pointers.length * 2],
  ];
  for (const [at, value] of words) file.writeUInt32LE(value, at);
  file.writeBigUInt64LE(LINKED_BASE, optional + 24);
  file.write(".text", section);
  file.set(code, 512);
  pointers.forEach((offset, index) => file.writeUInt16LE(0xa000 | offset, 512 + relocationsAt + 8 + index * 2));
  return file;
}

/** Runs a shell script in a new folder that holds `files`. Gives its output, and the file "image" as it left it. */
export function withTools(script: string, files: Record<string, Uint8Array | string> = {}) {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-uefi-"));
  try {
    for (const [name, content] of Object.entries({ image: "", ...files })) writeFileSync(join(folder, name), content);
    const env = { ...process.env, PATH: `${process.env.PATH}:/usr/sbin`, MTOOLS_SKIP_CHECK: "1", LC_ALL: "C.UTF-8" };
    const output = execFileSync("sh", ["-ec", script], { cwd: folder, env, encoding: "utf8", stdio: "pipe" });
    return { output, image: readFileSync(join(folder, "image")) };
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** A FAT volume from mkfs.fat and mtools. `files` are by their paths. */
export function fatImage(files: Record<string, Uint8Array | string>, bits = 12, kibibytes = { 12: 360, 16: 4200, 32: 34_000 }[bits]) {
  const paths = Object.keys(files);
  const folders = new Set(paths.flatMap((path) => [...path.matchAll(/\//g)].map(({ index }) => path.slice(0, index))));
  const steps = [
    ...[...folders].map((folder) => `mmd -i image '::${folder}'`),
    ...paths.map((path, index) => `mcopy -i image ${index} '::${path}'`),
  ];
  const script = [`rm image; mkfs.fat -C --invariant -n VOLUME -s 1 -F ${bits} image ${kibibytes}`, ...steps].join("\n");
  return withTools(script, Object.fromEntries(paths.map((path, index) => [index, files[path]]))).image;
}

/** An HII package list with a package of strings for each language. A number among the strings skips that many IDs. */
export function stringList(languages: Record<string, (string | number)[]>) {
  const packages = Object.entries(languages).map(([language, strings]) => {
    const header = Buffer.concat([Buffer.alloc(46), Buffer.from(`${language}\0`)]);
    const blocks = strings.map((each) => (typeof each === "number" ? [0x22, each] : [0x14, ...Buffer.from(`${each}\0`, "utf16le")]));
    const bytes = Buffer.concat([header, Buffer.from([...blocks.flat(), 0])]);
    for (const [index, word] of [bytes.length | (4 << 24), header.length, header.length].entries()) bytes.writeUInt32LE(word, index * 4);
    return bytes;
  });
  const list = Buffer.concat([Buffer.alloc(20), ...packages, Buffer.from([4, 0, 0, 0xdf])]);
  list.writeUInt32LE(list.length, 16);
  return list;
}
