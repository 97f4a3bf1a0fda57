// The folders in which this user has builds of the guests. The guests' builder uses them too.
import { randomUUID } from "node:crypto";
import { rename, rm } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";

/** Each folder that the builder may have used as its cache. The first is the one that it uses now. */
export function cacheFolders(env: NodeJS.ProcessEnv = process.env): string[] {
  const folders = [env.TABVISOR_CACHE, env.XDG_CACHE_HOME && join(env.XDG_CACHE_HOME, "tabvisor"), join(homedir(), ".cache", "tabvisor")];
  return [...new Set(folders.flatMap((folder) => folder || []))];
}

/** Holds the builds that snapshots and kept roots depend on. Nothing prunes it. */
export function retainedFolder(env: NodeJS.ProcessEnv = process.env): string {
  return join(env.XDG_DATA_HOME || join(homedir(), ".local", "share"), "tabvisor", "guests");
}

/** Has `make` write under another name, so that an interruption leaves nothing that looks finished. */
export async function writeAtomically(path: string, make: (path: string) => Promise<void>): Promise<void> {
  const partial = `${path}.${randomUUID()}.partial`;
  try {
    await make(partial);
    await rename(partial, path).catch((error: NodeJS.ErrnoException) => {
      // Another process has finished the same folder first.
      if (error.code !== "ENOTEMPTY" && error.code !== "EEXIST") throw error;
    });
  } finally {
    await rm(partial, { recursive: true, force: true });
  }
}
