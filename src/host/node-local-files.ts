// Folders of this computer, and files in the cache, for a worker that reads a kernel's modules.
import { fstatSync, openSync, readdirSync, readSync, type Stats, statSync } from "node:fs";
import { open, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { ConfigError } from "../base/errors.ts";
import { totalLength } from "../disk/buffers.ts";
import { modifiedStamp, readBytes } from "../disk/byte-source.ts";
import { cacheFolder, FileCache } from "./builds/node-cache.ts";
import { checkPath } from "./guest-links.ts";
import type { LocalFiles, LocalFolder, StoredFile } from "./host.ts";
import { openNodeFile, systemReason } from "./node-file.ts";

/** A folder of modules has far fewer entries. One with more was given by mistake, or has a circle of links. */
const MAX_ENTRIES = 100_000;
const TRAILER_SIZE = 16;

function statsOf(path: string): Stats | undefined {
  try {
    return statSync(path, { throwIfNoEntry: false });
  } catch {
    return undefined;
  }
}

/** A read fails once the file has changed, since its parts would no longer fit together. */
function localFile(path: string, { size, mtimeMs }: Stats): StoredFile {
  return {
    length: size,
    async read(offset = 0, count = size) {
      const file = await openNodeFile(path, { writable: false, unlocked: true });
      try {
        if (file.size !== size || file.stamp !== modifiedStamp(mtimeMs)) throw new Error(`${path} has changed since the machine started`);
        return await readBytes(file, offset, Math.max(0, Math.min(count, size - offset)));
      } finally {
        await file.close();
      }
    },
  };
}

function openFolder(root: string): LocalFolder | undefined {
  checkPath(root);
  let stats: Stats;
  try {
    stats = statSync(root);
    if (stats.isDirectory()) readdirSync(root);
  } catch (error) {
    throw new ConfigError(`cannot open ${root}: ${systemReason(error)}`);
  }
  if (!stats.isDirectory()) return undefined;
  let entries = 0;
  const folder: LocalFolder = {
    file(path) {
      const found = statsOf(join(root, path));
      return found?.isFile() ? localFile(join(root, path), found) : undefined;
    },
    names: (path) => (statsOf(join(root, path))?.isDirectory() ? readdirSync(join(root, path)).sort() : []),
    *walk(base, path, isWanted) {
      if (++entries > MAX_ENTRIES) throw new ConfigError(`${root} has too many files to be a folder of modules`);
      const file = isWanted(path) ? folder.file(join(base, path)) : undefined;
      if (file) yield [path, file];
      else for (const name of folder.names(join(base, path))) yield* folder.walk(base, `${path}/${name}`, isWanted);
    },
  };
  return folder;
}

/** A cached file ends with its length, which shows that it is whole. */
function trailerFor(length: number): Buffer {
  return Buffer.from(length.toString(16).padStart(TRAILER_SIZE, "0"));
}

async function isWhole(path: string): Promise<boolean> {
  const file = await open(path);
  try {
    const length = Math.max(0, (await file.stat()).size - TRAILER_SIZE);
    return (await file.read(Buffer.alloc(TRAILER_SIZE), 0, TRAILER_SIZE, length)).buffer.equals(trailerFor(length));
  } finally {
    await file.close();
  }
}

/** The file stays open until the worker ends, so it outlasts the cache's pruning. */
function heldFile(path: string): StoredFile {
  const descriptor = openSync(path, "r");
  const size = fstatSync(descriptor).size - TRAILER_SIZE;
  return {
    length: size,
    async read(offset = 0, count = size) {
      const bytes = new Uint8Array(Math.max(0, Math.min(count, size - offset)));
      if (readSync(descriptor, bytes, 0, bytes.length, offset) < bytes.length) throw new Error(`${path} was cut short while in use`);
      return bytes;
    },
  };
}

async function cached(kind: string, key: string, make: () => Promise<Uint8Array[]>): Promise<StoredFile> {
  const write = async (partial: string): Promise<void> => {
    const parts = await make();
    await writeFile(partial, [...parts, trailerFor(totalLength(parts))], { mode: 0o600 });
  };
  return heldFile(await new FileCache(cacheFolder()).entry(kind, key, write, isWhole));
}

export const nodeLocalFiles: LocalFiles = { openFolder, cached };
