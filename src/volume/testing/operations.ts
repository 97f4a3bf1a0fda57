// The operations of oracle.py, on a volume. This file also runs in a browser.
import { constants, type OpenFile, type Stat, type Volume, VolumeError } from "../../volume.ts";

export type Operation = [name: string, ...args: unknown[]];

const { S_IFMT, S_IFREG, S_IFDIR, S_IFLNK } = constants;
const hex = (bytes: Uint8Array) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
const encode = (text: string) => new TextEncoder().encode(text);

function describe({ mode, links, uid, gid, rdev, size, mtimeNs }: Stat) {
  const type = mode & S_IFMT;
  const mtime = mtimeNs < 2n ** 30n * 10n ** 9n ? `${mtimeNs}` : null;
  return [mode, type === S_IFDIR ? null : links, uid, gid, rdev, type === S_IFREG || type === S_IFLNK ? size : null, mtime];
}

export async function runOperations(volume: Volume, operations: Operation[]) {
  const files = new Map<number, OpenFile>();
  const onFile =
    (call) =>
    (slot, ...args) =>
      files.has(slot) ? call(files.get(slot), ...args) : "not open";
  const quiet =
    (name) =>
    async (...args) =>
      void (await volume[name](...args));
  const close = async (slot) => {
    await files.get(slot)?.close();
    files.delete(slot);
  };
  const tree = async (path = ".") => {
    const found = {};
    for (const entry of await volume.readdir(path)) {
      const [type, child] = [entry.mode & S_IFMT, `${path}/${entry.name}`];
      const content = type === S_IFDIR ? await tree(child) : type === S_IFREG ? hex(await volume.readFile(child)) : null;
      found[entry.name] = [describe(entry), content];
    }
    return found;
  };
  const table = {
    ...Object.fromEntries(
      ["mknod", "symlink", "link", "unlink", "rmdir", "rename", "truncate", "chmod", "chown", "removeXattr"].map((name) => [
        name,
        quiet(name),
      ]),
    ),
    lstat: async (path) => describe(await volume.lstat(path)),
    stat: async (path) => describe(await volume.stat(path)),
    mkdir: (path, mode) => quiet("mkdir")(path, { mode }),
    readlink: (path) => volume.readlink(path),
    setTimes: (path, ns) => volume.setTimes(path, BigInt(ns), BigInt(ns)),
    setXattr: (path, name, value, flags) => volume.setXattr(path, name, encode(value), flags),
    getXattr: async (path, name) => new TextDecoder().decode(await volume.getXattr(path, name)),
    listXattrs: async (path) => (await volume.listXattrs(path)).sort(),
    async open(slot, path, flags, mode) {
      await close(slot);
      const type = await volume.stat(path).then(
        (stat) => stat.mode & S_IFMT,
        () => S_IFREG,
      );
      if (type !== S_IFREG && type !== S_IFDIR) return "special";
      files.set(slot, await volume.open(path, flags, { mode }));
    },
    close,
    read: onFile(async (file, position, length) => {
      const bytes = new Uint8Array(length);
      return hex(bytes.subarray(0, await file.read(bytes, position)));
    }),
    write: onFile((file, position, text) => file.write(encode(text), position)),
    ftruncate: onFile((file, size) => file.truncate(size)),
    fstat: onFile(async (file) => describe(await file.stat())),
    tree,
  };
  const results: unknown[] = [];
  for (const [name, ...args] of operations) {
    try {
      results.push((await table[name](...args)) ?? null);
    } catch (error) {
      if (!(error instanceof VolumeError)) throw error;
      results.push({ errno: error.errno });
    }
  }
  return results;
}
