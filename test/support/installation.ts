// A copy of the built package whose guests a test can replace, as an upgrade does.
import { createHash } from "node:crypto";
import { cpSync, mkdirSync, rmSync, symlinkSync, truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import type * as Tabvisor from "tabvisor";
import { MANIFEST_VERSION } from "../../src/guests/manifest.ts";
import { ROOT } from "./command.ts";
import { ECHO, print, tinyGuest } from "./tiny-guests.ts";

export interface Installation {
  folder: string;
  Machine: typeof Tabvisor.Machine;
  guestFolder(name?: string): string;
}

/** Installs the package that is built in `from` into the project `project`, with no guest. */
export async function install(project: string, from = ROOT): Promise<Installation> {
  const folder = join(project, "node_modules/tabvisor");
  for (const path of ["package.json", "bin", "lib/node", "build/cpu.wasm"])
    cpSync(join(from, path), join(folder, path), { recursive: true });
  symlinkSync(join(from, "node_modules"), join(folder, "node_modules"), "junction");
  const { Machine } = await import(/* @vite-ignore */ pathToFileURL(join(folder, "lib/node/index.js")).href);
  return { folder, Machine, guestFolder: (name = "default") => join(folder, "build/guest", name) };
}

/** The package then runs this script to build a guest. */
export function replaceBuilder({ folder }: Installation, script: string) {
  writeFileSync(join(folder, "lib/node/guest-builder.js"), script);
}

export const sha256 = (content: Uint8Array | string) => createHash("sha256").update(content).digest("hex");

export interface StandIn {
  /** The kernel prints "kernel LABEL;", and the root begins with "root LABEL;". */
  label: string;
  name?: string;
  release?: string;
  /** Of the root, which is a raw image with holes. */
  size?: number;
  /** As the first release's builder wrote it. */
  released?: boolean;
  kernelSize?: number;
}

/** Replaces `folder` with a build of a guest whose kernel only says which one it is, and then echoes. */
export function writeStandIn(
  folder: string,
  { label, name = "default", release = `1.0-${label}`, size = 4096, released, kernelSize }: StandIn,
) {
  rmSync(folder, { recursive: true, force: true });
  mkdirSync(folder, { recursive: true });
  const write = (file: string, content: Uint8Array) => {
    writeFileSync(join(folder, file), content);
    return { file, size: content.length, sha256: sha256(content) };
  };
  const program = tinyGuest(print(`kernel ${label};`), ECHO);
  const kernel = write("vmlinuz", Buffer.concat([program], kernelSize));
  const initrd = write("initrd.cpio", Buffer.from(`initrd ${label}`));
  const start = Buffer.from(`root ${label}; vermagic=${release} SMP`);
  writeFileSync(join(folder, "root.img"), start);
  truncateSync(join(folder, "root.img"), size);
  const root = { file: "root.img", size, sha256: sha256(Buffer.concat([start], size)) };
  const version = released ? undefined : MANIFEST_VERSION;
  const manifest = { version, name, kernelRelease: release, kernel, initrd, root, cmdline: `line=${label}`, packages: [] };
  writeFileSync(join(folder, "manifest.json"), JSON.stringify(manifest));
  return manifest;
}
