import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { mkdir, readdir, rm, stat, utimes } from "node:fs/promises";
import { join } from "node:path";
import { cacheFolders, writeAtomically } from "./node-folders.ts";

const KEPT_ENTRIES = 3;
const KEEP_MS = 60 * 60 * 1000;

export function sha256(content: Uint8Array | string): string {
  return createHash("sha256").update(content).digest("hex");
}

export function cacheFolder(env: NodeJS.ProcessEnv = process.env): string {
  return cacheFolders(env)[0]!;
}

/** Work that is kept for every checkout of this user. Several processes may use it at once. */
export class FileCache {
  constructor(readonly folder: string) {}

  /** The path of the file or folder for `key`. If it is missing or not `intact`, `make` writes it first. */
  async entry(
    kind: string,
    key: string,
    make: (path: string) => Promise<void>,
    intact: (path: string) => Promise<boolean> = async () => true,
  ): Promise<string> {
    const folder = join(this.folder, kind);
    const path = join(folder, sha256(key).slice(0, 24));
    if (existsSync(path) && !(await intact(path))) await rm(path, { recursive: true, force: true });
    if (!existsSync(path)) {
      await mkdir(folder, { recursive: true });
      await writeAtomically(path, make);
      await this.prune(folder);
    }
    // A machine may be reading the entry, and would take a new time of modification for a change. Whole seconds can be set exactly.
    const modified = Math.floor((await stat(path)).mtimeMs / 1000);
    // A cache that is read-only is still of use.
    await utimes(path, new Date(), modified).catch(() => {});
    return path;
  }

  /** Keeps the entries that were used last, and any that another process may be using. */
  async prune(folder: string): Promise<void> {
    const entries = await Promise.all(
      (await readdir(folder)).map(async (name) => {
        const path = join(folder, name);
        return { path, used: (await stat(path).catch(() => undefined))?.atimeMs ?? Date.now() };
      }),
    );
    for (const { path, used } of entries.sort((a, b) => b.used - a.used).slice(KEPT_ENTRIES)) {
      if (Date.now() - used > KEEP_MS && !(await this.mustKeep(path))) await rm(path, { recursive: true, force: true });
    }
  }

  protected async mustKeep(_path: string): Promise<boolean> {
    return false;
  }
}
