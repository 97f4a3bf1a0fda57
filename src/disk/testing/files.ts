import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterAll } from "vitest";
import { workerHost } from "../../host/node-worker.ts";
import type { Disk } from "../disk.ts";
import { openDisk } from "../open.ts";
import { parseDisk } from "../spec.ts";
import { readDisk } from "./fakes.ts";

/** A folder for the test file. Returns a function that gives paths in it. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), "tabvisor-disk-"));
  afterAll(() => rmSync(folder, { recursive: true }));
  return (name = "") => join(folder, name);
}

export function qemuImg(...args: string[]) {
  return execFileSync("qemu-img", args, { encoding: "utf8" });
}

export function open(text: string) {
  return openDisk(parseDisk(text), workerHost);
}

export async function using<Result>(text: string, use: (disk: Disk) => Result) {
  const disk = await open(text);
  try {
    return await use(disk);
  } finally {
    await disk.close();
  }
}

export function contentOf(text: string) {
  return using(`${text},ro`, readDisk);
}
