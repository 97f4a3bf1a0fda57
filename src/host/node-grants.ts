// A grant is a keyed hash that a snapshot carries for each folder and written file of its machine. The key stays on this computer, so
// nobody else can make one, and the hash covers the snapshot's own path, so a grant is worth nothing in a copy.
import { createHmac, randomBytes, randomUUID } from "node:crypto";
import { existsSync, linkSync, mkdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { getEnvironmentData, setEnvironmentData } from "node:worker_threads";
import { stateFolder } from "./node-state.ts";

const KEY_SIZE = 32;
const PROCESS_KEY = "tabvisor snapshot key";

// A worker inherits this from the thread that starts it.
if (!getEnvironmentData(PROCESS_KEY)) setEnvironmentData(PROCESS_KEY, randomBytes(KEY_SIZE));

/** Returns this user's key, and makes it at first use. A user with no writable home has none, and must name a snapshot's paths again. */
function userKey(): Uint8Array | undefined {
  const path = join(stateFolder(), "snapshot-key");
  const partial = `${path}.${randomUUID()}`;
  try {
    if (!existsSync(path)) {
      mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
      writeFileSync(partial, randomBytes(KEY_SIZE), { mode: 0o600, flush: true });
      try {
        // Unlike a rename, a link never replaces the key that another process has just made.
        linkSync(partial, path);
      } catch (error) {
        if (!existsSync(path)) throw error;
      } finally {
        rmSync(partial);
      }
    }
    const key = readFileSync(path);
    return key.length === KEY_SIZE ? key : undefined;
  } catch {
    return undefined;
  }
}

/** Where a path leads, whether or not its file exists yet. */
function realPlace(path: string): string {
  if (existsSync(path)) return realpathSync(path);
  return dirname(path) === path ? path : join(realPlace(dirname(resolve(path))), basename(path));
}

export function nodeGrant(place: string | undefined, access: string, path: string): string | undefined {
  const key = place === undefined ? (getEnvironmentData(PROCESS_KEY) as Uint8Array) : userKey();
  return (
    key &&
    createHmac("sha256", key)
      .update(JSON.stringify([place && realPlace(place), access, realPlace(path)]))
      .digest("base64")
  );
}
