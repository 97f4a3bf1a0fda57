// The calls are synchronous: most take a microsecond or two, far less than a trip through Node's thread pool.
import { randomUUID } from "node:crypto";
import fs, { type BigIntStats } from "node:fs";
import { promisify } from "node:util";
import { isDirectory, isSymlink, NS_PER_SECOND, SET_ID_BITS, VolumeError } from "../../volume/linux.ts";
import { decodeName } from "../../volume/names.ts";
import type { Changes, Inode, NewInode, Path, Stat, StatFs, Store, StoreFile } from "../../volume/store.ts";
import type { Metadata } from "./node-metadata.ts";
import { hostPath, pathOfOpen, type Root } from "./node-root.ts";

const { O_RDONLY, O_RDWR, O_WRONLY, O_CREAT, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_NOCTTY } = fs.constants;
/** Whatever has taken a file's place since it was looked at, opening it must neither follow it nor wait. */
const CAREFULLY = O_NOFOLLOW | O_NONBLOCK | O_NOCTTY;
const IS_ROOT = process.getuid?.() === 0;
const STICKY = 0o1000;

/** A host's file, by its path or by its descriptor. */
interface HostFile {
  stat(): BigIntStats;
  chmod(mode: number): void;
  utimes(atime: string, mtime: string): void;
}

/** The permissions that the host's file gets: never set-id, and never so few that this user is locked out. */
function hostPermissions(mode: number): number {
  if (isDirectory({ mode })) return (mode & (STICKY | 0o777)) | (IS_ROOT ? 0 : 0o700);
  return (mode & 0o777) | (IS_ROOT ? 0 : 0o600);
}

/** Node reads a negative number as the present time, but not a negative string. */
function seconds(ns: bigint): string {
  return `${Number(ns / NS_PER_SECOND) + Number(ns % NS_PER_SECOND) / 1e9}`;
}

const lstat = (path: fs.PathLike): BigIntStats => fs.lstatSync(path, { bigint: true });
const fstat = (descriptor: number): BigIntStats => fs.fstatSync(descriptor, { bigint: true });
const lstatIfThere = (path: fs.PathLike): BigIntStats | undefined =>
  fs.lstatSync(path, { bigint: true, throwIfNoEntry: false });

function withOpen(path: fs.PathLike, flags: number, use: (descriptor: number) => void): void {
  const descriptor = fs.openSync(path, flags | CAREFULLY, 0o600);
  try {
    use(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

/** A folder of the host. A FIFO, socket or device made through it is an empty regular file there. */
export class FolderStore implements Store {
  readonly #root: Root;
  readonly #metadata: Metadata;
  /** How many times each file is open, by inode number. Its metadata lasts until the last close. */
  readonly #opens = new Map<bigint, number>();

  constructor(root: Root, metadata: Metadata) {
    this.#root = root;
    this.#metadata = metadata;
  }

  find(path: Path): Stat | undefined {
    const host = this.#root.reach(path, lstatIfThere);
    return host && this.#metadata.stat(host);
  }

  inode(path: Path): Inode {
    return this.#inode({
      stat: () => this.#root.reach(path, lstat),
      chmod: (mode) => this.#root.reach(path, (at) => withOpen(at, O_RDONLY, (file) => fs.fchmodSync(file, mode))),
      utimes: (atime, mtime) => this.#root.reach(path, (at) => fs.lutimesSync(at, atime, mtime)),
    });
  }

  open(path: Path, writable: boolean): StoreFile {
    const descriptor = this.#root.reach(path, (at) => fs.openSync(at, (writable ? O_RDWR : O_RDONLY) | CAREFULLY));
    const file: HostFile = {
      stat: () => fstat(descriptor),
      chmod: (mode) => fs.fchmodSync(descriptor, mode),
      utimes: (atime, mtime) => fs.futimesSync(descriptor, atime, mtime),
    };
    const inode = this.#inode(file);
    let host: BigIntStats;
    try {
      host = file.stat();
      if (!host.isFile() && !host.isDirectory()) throw new VolumeError("ENXIO", path.join("/"));
      // Linux lets root rewrite a set-id program and keep the bits, so they move to the metadata first.
      if (writable && Number(host.mode) & SET_ID_BITS) inode.update({ mode: this.#metadata.stat(host).mode });
    } catch (error) {
      fs.closeSync(descriptor);
      throw error;
    }
    this.#countOpen(host, 1);
    return {
      ...inode,
      list: () => {
        const list = (at: fs.PathLike): string[] => fs.readdirSync(at, "buffer").map(decodeName);
        const stable = pathOfOpen(descriptor);
        return stable ? list(stable) : this.#root.reach([...path, "."], list);
      },
      read: (target, position) => transfer(target.length, (done, rest) => fs.readSync(descriptor, target, done, rest, position + done)),
      write: (source, position) => transfer(source.length, (done, rest) => fs.writeSync(descriptor, source, done, rest, position + done)),
      truncate: (size) => fs.ftruncateSync(descriptor, size),
      flush: (durable) => (durable ? promisify(fs.fsync)(descriptor).then(() => this.#metadata.flush(host)) : undefined),
      close: () => {
        try {
          this.#countOpen(host, -1);
          const last = file.stat();
          if (last.nlink === 0n && !this.#opens.has(last.ino)) this.#metadata.remove(last);
        } finally {
          fs.closeSync(descriptor);
        }
      },
    };
  }

  readlink(path: Path): string {
    return decodeName(this.#root.reach(path, (at) => fs.readlinkSync(at, "buffer")));
  }

  create(path: Path, inode: NewInode): void {
    this.#root.reach(path, (at) => {
      const chmod = (descriptor: number): void => fs.fchmodSync(descriptor, hostPermissions(inode.mode));
      if (isSymlink(inode)) fs.symlinkSync(hostPath(inode.target ?? ""), at);
      else if (isDirectory(inode)) fs.mkdirSync(at, 0o700);
      else withOpen(at, O_WRONLY | O_CREAT | O_EXCL, chmod);
      try {
        if (isDirectory(inode)) withOpen(at, O_RDONLY, chmod);
        this.#metadata.update(lstat(at), inode, true);
      } catch (error) {
        // A file without its metadata would be the wrong kind of file, or somebody else's.
        (isDirectory(inode) ? fs.rmdirSync : fs.unlinkSync)(at);
        throw error;
      }
    });
  }

  link(from: Path, to: Path): void {
    this.#reachBoth(from, to, (source, target) => {
      const host = lstat(source);
      if (Number(host.mode) & SET_ID_BITS || host.isBlockDevice() || host.isCharacterDevice()) {
        throw new VolumeError("EPERM", "a real device or set-id file cannot get another name");
      }
      // Other hosts link to a symlink's target, which could be anywhere.
      if (host.isSymbolicLink() && process.platform !== "linux") throw new VolumeError("EPERM", "a link to a symlink");
      fs.linkSync(source, target);
    });
  }

  remove(path: Path): void {
    this.#root.reach(path, (at) => {
      const host = lstat(at);
      (host.isDirectory() ? fs.rmdirSync : fs.unlinkSync)(at);
      this.#lostName(host);
    });
  }

  rename(from: Path, to: Path): void {
    this.#reachBoth(from, to, (source, target) => {
      const replaced = lstatIfThere(target);
      fs.renameSync(source, target);
      if (replaced) this.#lostName(replaced);
    });
  }

  /** Node has no renameat2, so the host may glimpse a third name. */
  exchange(first: Path, second: Path): void {
    const aside = [...first.slice(0, -1), `.exchange-${randomUUID()}`];
    this.rename(first, aside);
    try {
      this.rename(second, first);
    } catch (error) {
      this.rename(aside, first);
      throw error;
    }
    this.rename(aside, second);
  }

  statfs(): StatFs {
    const { bsize, blocks, bavail, files, ffree } = this.#root.reach([], (at) => fs.statfsSync(at));
    return { blockSize: bsize, blocks, freeBlocks: bavail, files, freeFiles: ffree };
  }

  close(): void {}

  #inode(file: HostFile): Inode {
    return {
      stat: () => this.#metadata.stat(file.stat()),
      xattrs: () => this.#metadata.xattrs(file.stat()),
      update: (changes) => this.#update(file, changes),
    };
  }

  #update(file: HostFile, changes: Changes): void {
    const host = file.stat();
    const shown = this.#metadata.stat(host);
    const { mode, atimeNs, mtimeNs } = changes;
    const setsTimes = atimeNs !== undefined || mtimeNs !== undefined;
    const canChmod = host.isFile() || host.isDirectory();
    if (canChmod && mode !== undefined) file.chmod(hostPermissions(mode));
    // A change that only the metadata holds must still move the ctime, so the mode or the times are set again.
    const touchesByMode = canChmod && !(Number(host.mode) & SET_ID_BITS);
    if (mode === undefined && !setsTimes && touchesByMode) ifAllowed(() => file.chmod(Number(host.mode)));
    if (setsTimes || !(touchesByMode || (canChmod && mode !== undefined))) {
      // Node sets both times or neither, and only to a microsecond.
      const times = { atimeNs: atimeNs ?? shown.atimeNs, mtimeNs: mtimeNs ?? shown.mtimeNs };
      file.utimes(seconds(times.atimeNs), seconds(times.mtimeNs));
      changes = { ...changes, ...times };
    }
    this.#metadata.update(file.stat(), changes);
  }

  #reachBoth(from: Path, to: Path, use: (source: fs.PathLike, target: fs.PathLike) => void): void {
    this.#root.reach(from, (source) => this.#root.reach(to, (target) => use(source, target)));
  }

  #countOpen({ ino }: BigIntStats, change: number): void {
    const count = (this.#opens.get(ino) ?? 0) + change;
    if (count > 0) this.#opens.set(ino, count);
    else this.#opens.delete(ino);
  }

  #lostName(host: BigIntStats): void {
    if ((host.isDirectory() || host.nlink === 1n) && !this.#opens.has(host.ino)) this.#metadata.remove(host);
  }
}

/** Only its owner may change a file's mode. */
function ifAllowed(change: () => void): void {
  try {
    change();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EPERM") throw error;
  }
}

/** Repeats a call that may move only a part. An error after some bytes shows again at the next request. */
function transfer(length: number, step: (done: number, rest: number) => number): number {
  let done = 0;
  try {
    for (let moved = 1; moved > 0 && done < length; done += moved) moved = step(done, length - done);
  } catch (error) {
    if (done === 0) throw error;
  }
  return done;
}
