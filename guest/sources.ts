import { readdirSync, readFileSync, statSync } from "node:fs";
import { createRequire } from "node:module";
import { join, sep } from "node:path";
import { sha256 } from "./cache.ts";
import type { FileTree } from "./image/tree.ts";

/** The package has this folder too, though it runs the builder from a bundle elsewhere. */
const GUEST_FOLDER = join(createRequire(import.meta.url).resolve("tabvisor/package.json"), "../guest");

/** The text files under a folder of guest/, with line ends as Linux wants them whatever git made of them. */
function readSources(folder: string): [path: string, text: string][] {
  const base = join(GUEST_FOLDER, folder);
  return readdirSync(base, { recursive: true, encoding: "utf8" })
    .map((path) => path.replaceAll(sep, "/"))
    .filter((path) => statSync(join(base, path)).isFile() && !/\.test\.ts$|(^|\/)testing\//.test(path))
    .sort()
    .map((path) => [path, readSource(join(folder, path))]);
}

export function hashSources(folder: string): string {
  return sha256(JSON.stringify(readSources(folder)));
}

export function readSource(path: string): string {
  return readFileSync(join(GUEST_FOLDER, path), "utf8").replaceAll("\r\n", "\n");
}

/** Copies a folder of guest/ over the root of `tree`, or those of its files that are `wanted`. Scripts become executable. */
export function overlay(tree: FileTree, folder: string, wanted: (path: string) => boolean = () => true): void {
  for (const [path, text] of readSources(folder)) if (wanted(path)) tree.file(path, text, text.startsWith("#!") ? 0o755 : 0o644);
}
