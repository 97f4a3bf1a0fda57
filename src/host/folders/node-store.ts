// The store of a host's folder in Node. Its calls are synchronous, because most take a microsecond or two, which is far less than a trip
// through Node's thread pool.
import fs, { type BigIntStats } from "node:fs";
import { isDirectory, isSymlink, NS_PER_SECOND, SET_ID_BITS, VolumeError } from "../../volume/linux.ts";
import { decodeName } from "../../volume/names.ts";
import type { Changes, Inode, NewInode, Path, Stat, StatFs, Store, StoreFile } from "../../volume/store.ts";
import { temporaryPath } from "../../volume/store.ts";
import { noteGuestLink } from "../link-periods.ts";
import { hasBirthTime, type HeldSince, InodeHolds } from "./node-identity.ts";
import type { RenameJournal, Unfinished } from "./node-journal.ts";
import type { Metadata, Watched } from "./node-metadata.ts";
import { CAREFULLY, holdInode, hostPath, pathOfOpen, type Root } from "./node-root.ts";
import { syncDescriptor, type Unsynced } from "./node-sync.ts";

const { O_RDONLY, O_RDWR, O_WRONLY, O_CREAT, O_EXCL, O_APPEND } = fs.constants;
const IS_ROOT = process.getuid?.() === 0;
const STICKY = 0o1000;

/** A host's file, by its path or by its descriptor. */
interface HostFile extends Watched {
  /** Where the file was when it was reached. */
  readonly path: Path;
  hold(): number | undefined;
  chmod(mode: number): void;
  utimes(atime: string, mtime: string): void;
}

/** The permissions that the host's file gets: never set-id, and never so few that this user is locked out. */
function hostPermissions(mode: number): number {
  if (isDirectory({ mode })) return (mode & (STICKY | 0o777)) | (IS_ROOT ? 0 : 0o700);
  return (mode & 0o777) | (IS_ROOT ? 0 : 0o600);
}

/** Formats a time for `utimes` as a string, because Node takes a negative number to mean the present time. */
function seconds(ns: bigint): string {
  return `${Number(ns / NS_PER_SECOND) + Number(ns % NS_PER_SECOND) / 1e9}`;
}

const lstat = (path: fs.PathLike): BigIntStats => fs.lstatSync(path, { bigint: true });
const fstat = (descriptor: number): BigIntStats => fs.fstatSync(descriptor, { bigint: true });
const lstatIfThere = (path: fs.PathLike): BigIntStats | undefined => fs.lstatSync(path, { bigint: true, throwIfNoEntry: false });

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
  readonly #unsynced: Unsynced;
  readonly #journal: RenameJournal;
  readonly #holds = new InodeHolds();
  /** How many times each file is open, by inode number. Its metadata lasts until the last close. */
  readonly #opens = new Map<bigint, number>();

  constructor(root: Root, metadata: Metadata, unsynced: Unsynced, journal: RenameJournal) {
    this.#root = root;
    this.#metadata = metadata;
    this.#unsynced = unsynced;
    this.#journal = journal;
    journal.recover((unfinished) => this.#finish(unfinished));
  }

  find(path: Path): Stat | undefined {
    return this.#root.reach(path, (at, directory) => {
      const host = lstatIfThere(at);
      return host && this.#metadata.stat(host, () => lstat(directory).ctimeNs);
    });
  }

  inode(path: Path): Inode {
    return this.#inode({
      path,
      stat: () => this.#root.reach(path, lstat),
      hold: () => this.#root.reach(path, (at) => holdInode(at, false)),
      chmod: (mode) => this.#root.reach(path, (at) => withOpen(at, O_RDONLY, (file) => fs.fchmodSync(file, mode))),
      utimes: (atime, mtime) => this.#root.reach(path, (at) => fs.lutimesSync(at, atime, mtime)),
    });
  }

  open(path: Path, writable: boolean): StoreFile {
    const descriptor = this.#root.reach(path, (at) => fs.openSync(at, (writable ? O_RDWR : O_RDONLY) | CAREFULLY));
    const stable = pathOfOpen(descriptor);
    let host: BigIntStats;
    const file: HostFile = {
      path,
      stat: () => fstat(descriptor),
      heldSince: () => host.ctimeNs,
      hold: () => (stable ? holdInode(stable, true) : undefined),
      chmod: (mode) => fs.fchmodSync(descriptor, mode),
      utimes: (atime, mtime) => fs.futimesSync(descriptor, atime, mtime),
    };
    const inode = this.#inode(file);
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
    const changing = <Result>(change: () => Result): Result => {
      this.#unsynced.add(host, path);
      return hasBirthTime(host) ? change() : this.#metadata.follow(file.stat(), file, change);
    };
    const write = (to: number, source: Uint8Array, position?: number): number => {
      const step = (done: number, rest: number): number =>
        fs.writeSync(to, source, done, rest, position === undefined ? null : position + done);
      return changing(() => transfer(source.length, step));
    };
    let appender: number | undefined;
    return {
      ...inode,
      list: () => {
        const list = (at: fs.PathLike): string[] => fs.readdirSync(at, "buffer").map(decodeName);
        return stable ? list(stable) : this.#root.reach([...path, "."], list);
      },
      read: (target, position) => transfer(target.length, (done, rest) => fs.readSync(descriptor, target, done, rest, position + done)),
      write: (source, position) => write(descriptor, source, position),
      append: (source) => {
        appender ??= this.#openToAppend(stable, path, host);
        return appender === undefined ? write(descriptor, source, Number(file.stat().size)) : write(appender, source);
      },
      truncate: (size) => changing(() => fs.ftruncateSync(descriptor, size)),
      flush: async (durable) => {
        if (!durable) return;
        await syncDescriptor(descriptor);
        this.#unsynced.delete(host);
        await this.#metadata.sync();
      },
      close: () => {
        try {
          this.#countOpen(host, -1);
          const last = file.stat();
          if (last.nlink === 0n) this.#lostLastName(last, file.heldSince);
        } finally {
          if (appender !== undefined) fs.closeSync(appender);
          fs.closeSync(descriptor);
        }
      },
    };
  }

  readlink(path: Path): string {
    return decodeName(this.#root.reach(path, (at) => fs.readlinkSync(at, "buffer")));
  }

  create(path: Path, inode: NewInode): void {
    if (isSymlink(inode)) noteGuestLink(this.#root.path);
    this.#changeEntry(path, (at) => {
      const chmod = (descriptor: number): void => fs.fchmodSync(descriptor, hostPermissions(inode.mode));
      if (isSymlink(inode)) fs.symlinkSync(hostPath(inode.target ?? ""), at);
      else if (isDirectory(inode)) fs.mkdirSync(at, 0o700);
      else withOpen(at, O_WRONLY | O_CREAT | O_EXCL, chmod);
      try {
        if (isDirectory(inode)) withOpen(at, O_RDONLY, chmod);
        const host = lstat(at);
        this.#unsynced.add(host, path);
        if (this.#metadata.create(host, inode)) this.#holds.add(holdInode(at, false));
      } catch (error) {
        // Remove the file again. Without its metadata it would have the wrong type or owner.
        (isDirectory(inode) ? fs.rmdirSync : fs.unlinkSync)(at);
        throw error;
      }
    });
  }

  link(from: Path, to: Path): void {
    const link = (source: fs.PathLike, target: fs.PathLike): void => {
      const host = lstat(source);
      if (Number(host.mode) & SET_ID_BITS || host.isBlockDevice() || host.isCharacterDevice()) {
        throw new VolumeError("EPERM", "a real device or set-id file cannot get another name");
      }
      // Other hosts link to a symlink's target, which could be anywhere.
      if (host.isSymbolicLink() && process.platform !== "linux") throw new VolumeError("EPERM", "a link to a symlink");
      this.#metadata.follow(host, { stat: () => lstat(target) }, () => fs.linkSync(source, target));
    };
    this.#root.reach(from, (source) => this.#changeEntry(to, (target) => link(source, target)));
  }

  remove(path: Path): void {
    this.#changeEntry(path, (at) => {
      const host = lstat(at);
      (host.isDirectory() ? fs.rmdirSync : fs.unlinkSync)(at);
      this.#lostName(host);
    });
  }

  /** Node has no renameat2. The whiteout is made under a third name first, so that a failure to make it changes nothing. */
  rename(from: Path, to: Path, whiteout?: NewInode): void {
    if (!whiteout) return this.#rename(from, to);
    const aside = temporaryPath(from.slice(0, -1));
    this.#inSteps({ aside, homes: [from], isSpare: true }, () => {
      this.create(aside, whiteout);
      this.#rename(from, to);
    });
  }

  /** Node has no renameat2, so the first file steps aside to a third name. */
  exchange(first: Path, second: Path): void {
    const aside = temporaryPath(first.slice(0, -1));
    this.#inSteps({ aside, homes: [first, second], isSpare: false }, () => {
      this.#rename(first, aside);
      this.#rename(second, first);
    });
  }

  statfs(): StatFs {
    const { bsize, blocks, bavail, files, ffree } = this.#root.reach([], (at) => fs.statfsSync(at));
    return { blockSize: bsize, blocks, freeBlocks: bavail, files, freeFiles: ffree };
  }

  async sync(): Promise<void> {
    await this.#unsynced.sync();
    await this.#metadata.sync();
  }

  close(): Promise<void> {
    this.#root.close();
    return this.#holds.close();
  }

  #inode(file: HostFile): Inode {
    return {
      stat: () => this.#metadata.stat(file.stat(), file.heldSince),
      xattrs: () => this.#metadata.xattrs(file),
      update: (changes) => this.#update(file, changes),
    };
  }

  #update(file: HostFile, changes: Changes): void {
    const host = file.stat();
    const shown = this.#metadata.stat(host, file.heldSince);
    const { mode, atimeNs, mtimeNs } = changes;
    const setsTimes = atimeNs !== undefined || mtimeNs !== undefined;
    const canChmod = host.isFile() || host.isDirectory();
    // A change that only the metadata holds must still move the ctime, so the mode or the times are set again.
    const touchesByMode = canChmod && !(Number(host.mode) & SET_ID_BITS);
    const needsTimes = setsTimes || !(touchesByMode || (canChmod && mode !== undefined));
    // Node sets both times or neither, and only to a microsecond.
    const times = needsTimes ? { atimeNs: atimeNs ?? shown.atimeNs, mtimeNs: mtimeNs ?? shown.mtimeNs } : undefined;
    this.#unsynced.add(host, file.path);
    const hasRecord = this.#metadata.update(file, { ...changes, ...times }, () => {
      if (canChmod && mode !== undefined) file.chmod(hostPermissions(mode));
      if (mode === undefined && !setsTimes && touchesByMode) ifAllowed(() => file.chmod(Number(host.mode)));
      if (times) file.utimes(seconds(times.atimeNs), seconds(times.mtimeNs));
    });
    if (hasRecord) this.#holds.add(file.hold());
  }

  /** Only a descriptor with O_APPEND keeps another process from writing between the look at the size and the write. */
  #openToAppend(stable: string | undefined, path: Path, host: BigIntStats): number | undefined {
    try {
      if (stable) return fs.openSync(stable, O_WRONLY | O_APPEND);
      const descriptor = this.#root.reach(path, (at) => fs.openSync(at, O_WRONLY | O_APPEND | CAREFULLY));
      if (fstat(descriptor).ino === host.ino) return descriptor;
      fs.closeSync(descriptor);
    } catch {
      // The file has lost its name or its permissions since it was opened. It can still be written through the first descriptor.
    }
    return undefined;
  }

  /** Runs a call that makes or removes the name `path`, and so changes its directory. */
  #changeEntry(path: Path, change: (at: string | Buffer) => void): void {
    this.#root.reach(path, (at, directory) => {
      const host = lstat(directory);
      this.#unsynced.add(host, path.slice(0, -1));
      this.#metadata.follow(host, { stat: () => lstat(directory) }, () => change(at));
    });
  }

  #rename(from: Path, to: Path): void {
    const rename = (source: fs.PathLike, target: fs.PathLike): void => {
      const [moved, replaced] = [lstat(source), lstatIfThere(target)];
      this.#metadata.follow(moved, { stat: () => lstat(target) }, () => fs.renameSync(source, target));
      this.#unsynced.moved(moved, from, to);
      if (replaced) this.#lostName(replaced);
    };
    this.#changeEntry(from, (source) => this.#changeEntry(to, (target) => rename(source, target)));
  }

  /** Runs a rename of several steps. The last step is the same after a success, a failure or a kill, so the next volume can take it. */
  #inSteps(unfinished: Unfinished, firstSteps: () => void): void {
    const finished = this.#journal.begin(unfinished);
    try {
      firstSteps();
    } finally {
      this.#finish(unfinished);
      finished();
    }
  }

  #finish({ aside, homes, isSpare }: Unfinished): void {
    if (!this.find(aside)) return;
    const home = homes.find((path) => !this.find(path));
    if (home) this.#rename(aside, home);
    else if (isSpare) this.remove(aside);
  }

  #countOpen({ ino }: BigIntStats, change: number): void {
    const count = (this.#opens.get(ino) ?? 0) + change;
    if (count > 0) this.#opens.set(ino, count);
    else this.#opens.delete(ino);
  }

  #lostName(host: BigIntStats): void {
    if (host.isDirectory() || host.nlink === 1n) this.#lostLastName(host);
  }

  #lostLastName(host: BigIntStats, heldSince?: HeldSince): void {
    this.#unsynced.delete(host);
    if (!this.#opens.has(host.ino)) this.#metadata.remove(host, heldSince);
  }
}

/** Runs a change that may be refused, since only a file's owner may change its mode. */
function ifAllowed(change: () => void): void {
  try {
    change();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "EPERM") throw error;
  }
}

/**
 * Repeats a read or write until it is complete. If it fails after some bytes, this returns their count, and the next request meets the
 * error.
 */
function transfer(length: number, step: (done: number, rest: number) => number): number {
  let done = 0;
  try {
    for (let moved = 1; moved > 0 && done < length; done += moved) moved = step(done, length - done);
  } catch (error) {
    if (done === 0) throw error;
  }
  return done;
}
