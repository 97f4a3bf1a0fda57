// Copies from a share to the user's computer.
import { Zip, ZipPassThrough } from "fflate";
import { GiB } from "../../src/base/size.ts";
import { isDirectory, isFile, isSymlink, VolumeError } from "../../src/volume/linux.ts";
import type { Path } from "../../src/volume/store.ts";
import type { Volume } from "../../src/volume/volume.ts";
import { using } from "../../src/volume/whole-files.ts";
import { CHUNK, counter, numbered, walk, type Watcher } from "./transfer.ts";

/** A ZIP file without the ZIP64 extension stores sizes in 32 bits, and its number of entries in 16. */
const ZIP_LIMITS = { bytes: 3.9 * GiB, entries: 65_535 };
const ZIP_UNIX = 3;

function readChunks(volume: Volume, path: Path, take: (bytes: Uint8Array<ArrayBuffer>) => void): Promise<void> {
  return using(volume.open(path), async (file) => {
    const { size } = await file.stat();
    for (let at = 0; at < size; at += CHUNK) {
      const bytes = new Uint8Array(Math.min(CHUNK, size - at));
      take(bytes.subarray(0, await file.read(bytes, at)));
    }
  });
}

/**
 * Gives each path a name of its own in a ZIP file. A folder must come before its contents. Windows would take a backslash for a separator,
 * and a ZIP's names are UTF-8, so such bytes are replaced. A name that needs no change is never given to another file.
 */
function zipNames(paths: readonly Path[]): Map<string, string> {
  const taken = new Set(paths.map((path) => path.join("/")));
  const names = new Map<string, string>();
  for (const path of paths.filter(({ length }) => length > 0)) {
    const [parent, own] = [path.slice(0, -1), path.at(-1)!];
    const safe = own.replace(/[\\\p{Surrogate}]/gu, "_");
    const sibling = (name: string): string => [...parent, name].join("/");
    let name = safe;
    for (let number = 2; safe !== own && taken.has(sibling(name)); number++) name = numbered(safe, number);
    taken.add(sibling(name));
    const folder = names.get(parent.join("/"));
    names.set(path.join("/"), folder === undefined ? name : `${folder}/${name}`);
  }
  return names;
}

/** A file's content, or a ZIP of a folder with its modes and symlinks. Devices, FIFOs and sockets are left out. */
export async function fetchEntry(volume: Volume, top: Path, watcher: Watcher): Promise<Blob> {
  const entries = await walk(volume, top, await volume.lstat(top));
  const total = entries.reduce((sum, { stat }) => sum + (isFile(stat) ? stat.size : 0), 0);
  const advance = counter(watcher, total);
  // The data is collected in Blobs, because the browser can move those from memory to disk.
  const parts: Blob[] = [];
  const keep = (bytes: Uint8Array): void => void parts.push(new Blob([bytes as Uint8Array<ArrayBuffer>]));
  if (!isDirectory(entries[0]!.stat)) {
    await readChunks(volume, top, (bytes) => (keep(bytes), advance(top, bytes.length)));
    return new Blob(parts);
  }
  if (total > ZIP_LIMITS.bytes || entries.length > ZIP_LIMITS.entries) {
    throw new VolumeError("EFBIG", "this folder is too large for a ZIP, so pack it with tar in the guest");
  }
  const names = zipNames(entries.map(({ path }) => path));
  const zip = new Zip((error, bytes) => {
    if (error) throw error;
    keep(bytes);
  });
  for (const { path, stat } of entries) {
    if (path.length === 0 || !(isFile(stat) || isDirectory(stat) || isSymlink(stat))) continue;
    const name = names.get(path.join("/")) + (isDirectory(stat) ? "/" : "");
    const mtime = Math.min(Math.max(Number(stat.mtimeNs / 1_000_000n), Date.UTC(1980, 0, 2)), Date.UTC(2099, 0));
    const member = Object.assign(new ZipPassThrough(name), { os: ZIP_UNIX, attrs: stat.mode * 2 ** 16, mtime });
    zip.add(member);
    if (isFile(stat)) await readChunks(volume, path, (bytes) => (member.push(bytes), advance(path, bytes.length)));
    member.push(new TextEncoder().encode(isSymlink(stat) ? await volume.readlink(path) : ""), true);
  }
  zip.end();
  return new Blob(parts, { type: "application/zip" });
}
