import { isDirectory, isSymlink, PATH_MAX, VolumeError } from "./linux.ts";
import { checkName, encodeName } from "./names.ts";
import type { Path, Stat, Store } from "./store.ts";

/**
 * A path from the volume's root. A string is resolved as Linux would, except that it may not leave the volume.
 * A list of names is taken as it stands, and follows no symlink.
 */
export type VolumePath = string | Path;

export interface Resolved {
  path: Path;
  /** Undefined if the last name does not exist. */
  stat: Stat | undefined;
  /** False for the root, and for a path that ends in "." or "..". */
  named: boolean;
  /** True if the path ends in a slash, and so can only mean a directory. */
  slash: boolean;
}

const MAX_SYMLINKS = 40;

function outside(path: string): VolumeError {
  return new VolumeError("EACCES", `${path} leads outside the volume`);
}

function split(path: string): string[] {
  if (path.startsWith("/")) throw outside(path);
  return path.split("/").filter((name) => name !== "");
}

export function checkLength(path: string): void {
  if (path.includes("\0")) throw new VolumeError("EINVAL", "a path cannot hold a NUL character");
  if (encodeName(path).length >= PATH_MAX) throw new VolumeError("ENAMETOOLONG");
}

/** `follow` says whether a symlink at the end is followed. A creation stops at a final slash, also one in a symlink's target. */
export async function resolve(store: Store, given: VolumePath, follow: boolean | "until a slash"): Promise<Resolved> {
  if (typeof given !== "string") {
    given.forEach(checkName);
    return { path: [...given], stat: await store.find(given), named: given.length > 0, slash: false };
  }
  checkLength(given);
  const pending = split(given);
  const path: string[] = [];
  let slash = given.endsWith("/");
  let symlinks = 0;
  for (let name = pending.shift(); name !== undefined; name = pending.shift()) {
    if (name === ".." && path.pop() === undefined) throw outside(given);
    if (name === "." || name === "..") continue;
    checkName(name);
    const stat = await store.find([...path, name]);
    const isLast = pending.length === 0;
    const followsLast = follow === "until a slash" ? !slash : follow;
    if (stat && isSymlink(stat) && (followsLast || !isLast)) {
      if (++symlinks > MAX_SYMLINKS) throw new VolumeError("ELOOP", given);
      const target = await store.readlink([...path, name]);
      slash ||= isLast && target.endsWith("/");
      pending.unshift(...split(target));
      continue;
    }
    path.push(name);
    if (isLast) return { path, stat, named: true, slash };
    if (!stat || !isDirectory(stat)) throw new VolumeError(stat ? "ENOTDIR" : "ENOENT", given);
  }
  return { path, stat: await store.find(path), named: false, slash };
}

/** The file that a path has led to, which must exist. */
export function existing({ path, stat, slash }: Resolved): Stat {
  if (!stat) throw new VolumeError("ENOENT", path.join("/"));
  if (slash && !isDirectory(stat)) throw new VolumeError("ENOTDIR", path.join("/"));
  return stat;
}
