// A guest can make symlinks in a folder that it shares. If the host followed one out of that folder, the guest would choose
// which of the user's files is overwritten, or is handed to it as a disk. So every path is walked here before it is used.

import { lstatSync, readlinkSync, realpathSync } from "node:fs";
import { basename, dirname, isAbsolute, join, parse, sep } from "node:path";
import { ConfigError } from "../base/errors.ts";
import { Root } from "./folders/node-root.ts";
import { sharesThatMayHaveMade } from "./link-periods.ts";

/** This is the same limit as Linux's. */
const MAX_LINKS = 40;

/** The real paths of the folders that the guest of this thread's machine can write. */
let guestFolders: readonly string[] = [];

class GuestLinkError extends Error {}

export interface Walked {
  /** The path without symlinks. The file that it names need not exist. */
  real: string;
  /** Whether the walk met a name that a guest can change. */
  exposed: boolean;
}

/** Marks folders as writable by a guest. A name that is not a folder of this computer's is ignored. */
export function distrustFolders(folders: readonly string[]): void {
  guestFolders = folders.flatMap((folder) => {
    try {
      return [realpathSync.native(folder)];
    } catch {
      return [];
    }
  });
}

function isWithin(folder: string, path: string): boolean {
  return join(path, sep).startsWith(join(folder, sep));
}

/** Follows a path name by name, as the system would. */
function walk(path: string, start: string, seen: { links: number; exposed: boolean }): string {
  const { root } = parse(path);
  let at = root || start;
  for (const name of path.slice(root.length).split(sep === "/" ? "/" : /[\\/]/)) {
    const folder = at;
    at = join(folder, name);
    const shares = guestFolders.filter((share) => isWithin(share, folder));
    seen.exposed ||= shares.length > 0;
    const stats = lstatSync(at, { bigint: true, throwIfNoEntry: false });
    if (!stats?.isSymbolicLink()) continue;
    if (++seen.links > MAX_LINKS) throw new Error("too many symbolic links encountered");
    const link = at;
    at = walk(readlinkSync(link), folder, seen);
    const left = [...shares, ...sharesThatMayHaveMade(stats, folder)].find((share) => !isWithin(share, at));
    if (left === undefined) continue;
    throw new GuestLinkError(
      `the symlink ${link} leads out of the shared folder ${left}, and a guest may have made it: if you mean ${at}, give that path`,
    );
  }
  return at;
}

/** Throws if the path leaves a guest's folder by a symlink. */
export function followPath(path: string): Walked {
  const seen = { links: 0, exposed: false };
  const real = walk(path, isAbsolute(path) ? "" : realpathSync.native("."), seen);
  return { real, exposed: seen.exposed };
}

/** Throws if the path leaves a guest's folder by a symlink. Any other fault is left for the code that opens the path. */
export function checkPath(path: string): void {
  try {
    followPath(path);
  } catch (error) {
    if (error instanceof GuestLinkError) throw new ConfigError(`cannot open ${path}: ${error.message}`);
  }
}

/**
 * Calls `use` with a path to the folder of a file that `followPath` found. A guest cannot put a symlink in that folder's
 * place, not even the guest of another process.
 */
export function inFolderOf<Result>({ real, exposed }: Walked, use: (entry: (name: string) => string, name: string) => Result): Result {
  const name = basename(real);
  if (!exposed) return use((other) => join(dirname(real), other), name);
  return new Root(dirname(real)).reach([name], (path) => use((other) => join(dirname(String(path)), other), name));
}
