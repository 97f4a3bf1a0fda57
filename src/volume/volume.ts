import {
  applyAttributes,
  type Attributes,
  type Caller,
  checkAttributes,
  checkNumbers,
  type CreateOptions,
  dropPrivileges,
  getXattr,
  listXattrs,
  removeXattr,
  setXattr,
  type Time,
} from "./attributes.ts";
import {
  constants,
  isDevice,
  isDirectory,
  isFile,
  isSymlink,
  O_ACCMODE,
  PERMISSIONS,
  toVolumeError,
  typeOf,
  VolumeError,
} from "./linux.ts";
import "../base/dispose.ts";
import { LocalFile, type OpenFile } from "./open-file.ts";
import { Requests } from "./requests.ts";
import { checkLength, existing, resolve, type Resolved, type VolumePath } from "./resolve.ts";
import { type NamedStat, readDirectory, readWhole, writeWhole } from "./whole-files.ts";
import { type Inode, isWithin, type NewInode, type Path, type Stat, type StatFs, type Store, type StoreFile } from "./store.ts";

const { O_RDONLY, O_CREAT, O_EXCL, O_TRUNC, O_DIRECTORY, O_NOFOLLOW } = constants;
const { S_IFREG, S_IFDIR, S_IFLNK, S_IFIFO, S_IFCHR, S_IFBLK, S_IFSOCK, S_ISGID } = constants;
const { RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT } = constants;

export const MAX_OPEN_FILES = 16_384;
const STICKY_AND_ACCESS = 0o1777;
const RENAME_FLAGS = [0, RENAME_NOREPLACE, RENAME_EXCHANGE, RENAME_WHITEOUT, RENAME_WHITEOUT | RENAME_NOREPLACE];

/**
 * A tree of files that behaves as it does for root on Linux, wherever it is stored. No permission is checked.
 * Every failure is a `VolumeError`.
 */
export type Volume = Pick<LocalVolume, keyof LocalVolume>;

export class LocalVolume {
  readonly #store: Store;
  readonly #requests: Requests;
  readonly #owner: { uid: number; gid: number };
  readonly #open = new Set<StoreFile>();

  /** @internal */
  constructor(store: Store, { readOnly = false, uid = 0, gid = 0 } = {}) {
    this.#store = store;
    this.#requests = new Requests(readOnly);
    this.#owner = { uid, gid };
  }

  get readOnly(): boolean {
    return this.#requests.readOnly;
  }

  lstat(path: VolumePath): Promise<Stat> {
    return this.#requests.run(async () => existing(await this.#look(path, false)));
  }

  stat(path: VolumePath): Promise<Stat> {
    return this.#requests.run(async () => existing(await this.#look(path, true)));
  }

  statfs(): Promise<StatFs> {
    return this.#requests.run(() => this.#store.statfs());
  }

  /** Changes a symlink itself, not its target. */
  setAttributes(path: VolumePath, attributes: Attributes): Promise<Stat> {
    return this.#setAttributes(path, false, attributes);
  }

  async truncate(path: VolumePath, size: number, caller: Caller = {}): Promise<void> {
    await this.#setAttributes(path, true, { ...caller, size });
  }

  async chmod(path: VolumePath, mode: number): Promise<void> {
    await this.#setAttributes(path, true, { mode });
  }

  /** `undefined` leaves an id as it is. */
  async chown(path: VolumePath, uid?: number, gid?: number): Promise<void> {
    await this.#setAttributes(path, true, { uid, gid });
  }

  async setTimes(path: VolumePath, atime?: Time, mtime?: Time): Promise<void> {
    await this.#setAttributes(path, true, { atime, mtime });
  }

  /** Opens a regular file or a directory. Flags that `constants` lacks are ignored. */
  open(path: VolumePath, flags: number = O_RDONLY, options: CreateOptions & Caller = {}): Promise<OpenFile> {
    const { mode, uid, gid } = options;
    const writable = (flags & O_ACCMODE) !== O_RDONLY || (flags & O_TRUNC) !== 0;
    return this.#requests.run(async () => {
      const creating = (flags & O_CREAT) !== 0;
      const exclusive = creating && (flags & O_EXCL) !== 0;
      if (creating && flags & O_DIRECTORY) throw new VolumeError("EINVAL", "O_CREAT cannot make a directory");
      if (this.#open.size >= MAX_OPEN_FILES) throw new VolumeError("ENFILE");
      const follow = !exclusive && !(flags & O_NOFOLLOW);
      const found = await (creating ? resolve(this.#store, path, follow && "until a slash") : this.#look(path, follow));
      const name = found.path.join("/");
      if (creating && found.slash && found.named) throw new VolumeError("EISDIR", name);
      if (exclusive && found.stat) throw new VolumeError("EEXIST", name);
      let isNew = creating && !found.stat;
      if (this.readOnly && (isNew || (writable && found.stat))) throw new VolumeError("EROFS", name);
      const create = (): Promise<Stat> =>
        this.#create(found, S_IFREG, { mode, uid, gid }).catch((error: unknown) => {
          // Another process of the host has just made the same name.
          if (exclusive || toVolumeError(error).code !== "EEXIST") throw error;
          isNew = false;
          return this.#statAt(found.path);
        });
      const stat = isNew ? await create() : existing(found);

      if (flags & O_DIRECTORY && !isDirectory(stat)) throw new VolumeError("ENOTDIR", name);
      if (isDirectory(stat) && (writable || creating)) throw new VolumeError("EISDIR", name);
      if (!isDirectory(stat) && !isFile(stat)) throw new VolumeError(isSymlink(stat) ? "ELOOP" : "ENXIO", name);
      const file = await this.#store.open(found.path, writable);
      if (flags & O_TRUNC && !isNew) await this.#closingOnError(file, () => this.#resize(file, 0, options));
      this.#open.add(file);
      return new LocalFile(file, this.#requests, flags, isDirectory(stat), () => this.#open.delete(file));
    });
  }

  /** A directory's entries, in the order of their names. */
  readdir(path: VolumePath = ""): Promise<NamedStat[]> {
    return readDirectory(this, path);
  }

  readFile(path: VolumePath): Promise<Uint8Array> {
    return readWhole(this, path);
  }

  /** Creates or replaces a file's content. */
  writeFile(path: VolumePath, content: string | Uint8Array, options: CreateOptions = {}): Promise<void> {
    return writeWhole(this, path, content, options);
  }

  mkdir(path: VolumePath, { mode = 0o755, uid, gid }: CreateOptions = {}): Promise<Stat> {
    return this.#createAt(path, S_IFDIR, { uid, gid, mode: mode & STICKY_AND_ACCESS });
  }

  /** `target` may be anything. It is only followed while it stays inside the volume. */
  async symlink(target: string, path: VolumePath, { uid, gid }: CreateOptions = {}): Promise<Stat> {
    if (target === "") throw new VolumeError("ENOENT", "a symlink needs a target");
    checkLength(target);
    return this.#createAt(path, S_IFLNK, { uid, gid, mode: 0o777, target });
  }

  /** Makes a regular file, FIFO, socket or device, by the type in `mode`. The host never gets a real device. */
  async mknod(path: VolumePath, mode: number, rdev = 0, { uid, gid }: CreateOptions = {}): Promise<Stat> {
    const type = typeOf({ mode }) || S_IFREG;
    if (![S_IFREG, S_IFIFO, S_IFSOCK, S_IFCHR, S_IFBLK].some((allowed) => allowed === type)) {
      throw new VolumeError(type === S_IFDIR ? "EPERM" : "EINVAL", "mknod cannot make a file of this type");
    }
    return this.#createAt(path, type, { uid, gid, mode, rdev: isDevice({ mode }) ? rdev : 0 });
  }

  readlink(path: VolumePath): Promise<string> {
    return this.#requests.run(async () => {
      const found = await this.#look(path, false);
      if (!isSymlink(existing(found))) throw new VolumeError("EINVAL", `${found.path.join("/")} is not a symlink`);
      return this.#store.readlink(found.path);
    });
  }

  link(existingPath: VolumePath, newPath: VolumePath): Promise<Stat> {
    return this.#requests.change(async () => {
      const from = await this.#look(existingPath, false);
      const stat = existing(from);
      const to = await resolve(this.#store, newPath, false);
      checkFree(to, false);
      if (isDirectory(stat)) throw new VolumeError("EPERM", "a directory cannot have a second name");
      await this.#store.link(from.path, to.path);
      return this.#statAt(to.path);
    });
  }

  unlink(path: VolumePath): Promise<void> {
    return this.#requests.change(async () => {
      const found = await resolve(this.#store, path, false);
      if (isDirectory(existing(found))) throw new VolumeError("EISDIR", found.path.join("/"));
      await this.#store.remove(found.path);
    });
  }

  rmdir(path: VolumePath): Promise<void> {
    return this.#requests.change(async () => {
      const found = await resolve(this.#store, path, false);
      if (!found.named) throw new VolumeError(unnamedDirectoryError(path));
      if (!isDirectory(existing(found))) throw new VolumeError("ENOTDIR", found.path.join("/"));
      await this.#store.remove(found.path);
    });
  }

  /** `flags` is RENAME_EXCHANGE, or any of RENAME_NOREPLACE and RENAME_WHITEOUT. */
  rename(oldPath: VolumePath, newPath: VolumePath, flags = 0): Promise<void> {
    return this.#requests.change(async () => {
      if (!RENAME_FLAGS.includes(flags)) throw new VolumeError("EINVAL", "the flags");
      const from = await resolve(this.#store, oldPath, false);
      const to = await resolve(this.#store, newPath, false);
      checkRename(from, to, flags & ~RENAME_WHITEOUT);
      if (from.stat?.id === to.stat?.id) return;
      if (flags === RENAME_EXCHANGE) return this.#store.exchange(from.path, to.path);
      const whiteout = flags & RENAME_WHITEOUT ? await this.#newInode(from.path, S_IFCHR, { mode: 0 }) : undefined;
      await this.#store.rename(from.path, to.path, whiteout);
    });
  }

  // The calls for extended attributes act on a symlink itself.

  getXattr(path: VolumePath, name: string): Promise<Uint8Array> {
    return this.#requests.run(async () => getXattr(await this.#inode(path), name));
  }

  listXattrs(path: VolumePath): Promise<string[]> {
    return this.#requests.run(async () => listXattrs(await this.#inode(path)));
  }

  /** `flags` is XATTR_CREATE or XATTR_REPLACE. */
  setXattr(path: VolumePath, name: string, value: Uint8Array, flags = 0): Promise<void> {
    return this.#requests.change(async () => setXattr(await this.#inode(path), name, value, flags));
  }

  removeXattr(path: VolumePath, name: string): Promise<void> {
    return this.#requests.change(async () => removeXattr(await this.#inode(path), name));
  }

  /** Makes every change so far outlast a power cut, as Linux's syncfs does. */
  sync(): Promise<void> {
    return this.#requests.run(() => this.#store.sync());
  }

  /** Closes the files that are still open, and writes out whatever is pending. */
  close(): Promise<void> {
    return this.#requests.close(async () => {
      const failures: unknown[] = [];
      for (const part of [...this.#open, this.#store]) {
        await Promise.resolve()
          .then(() => part.close())
          .catch((error: unknown) => failures.push(error));
      }
      if (failures.length > 0) throw failures[0];
    });
  }

  /** Closes the volume at the end of the scope of an `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** Resolves a path for a call that uses a file, and does not make or remove its name. A final slash then follows a symlink. */
  #look(path: VolumePath, follow: boolean): Promise<Resolved> {
    return resolve(this.#store, path, follow || (typeof path === "string" && path.endsWith("/")));
  }

  async #inode(path: VolumePath): Promise<Inode> {
    const found = await this.#look(path, false);
    existing(found);
    return this.#store.inode(found.path);
  }

  async #statAt(path: Path): Promise<Stat> {
    return existing(await resolve(this.#store, path, false));
  }

  #setAttributes(path: VolumePath, follow: boolean, attributes: Attributes): Promise<Stat> {
    return this.#requests.change(async () => {
      checkAttributes(attributes);
      const found = await this.#look(path, follow);
      const stat = existing(found);
      const { size } = attributes;
      if (size !== undefined) {
        if (!isFile(stat)) throw new VolumeError(isDirectory(stat) ? "EISDIR" : "EINVAL", found.path.join("/"));
        const file = await this.#store.open(found.path, true);
        await this.#closingOnError(file, () => this.#resize(file, size, attributes));
        await file.close();
      }
      return applyAttributes(await this.#store.inode(found.path), attributes);
    });
  }

  async #resize(file: StoreFile, size: number, caller: Caller): Promise<void> {
    await dropPrivileges(file, caller);
    await file.truncate(size);
  }

  async #closingOnError(file: StoreFile, use: () => Promise<void>): Promise<void> {
    try {
      await use();
    } catch (error) {
      await file.close();
      throw error;
    }
  }

  #createAt(path: VolumePath, type: number, fields: Partial<NewInode>): Promise<Stat> {
    return this.#requests.run(async () => {
      const found = await resolve(this.#store, path, false);
      checkFree(found, type === S_IFDIR);
      if (this.readOnly) throw new VolumeError("EROFS", found.path.join("/"));
      return this.#create(found, type, fields);
    });
  }

  async #create({ path }: Resolved, type: number, fields: Partial<NewInode>): Promise<Stat> {
    await this.#store.create(path, await this.#newInode(path, type, fields));
    return this.#statAt(path);
  }

  async #newInode(path: Path, type: number, fields: Partial<NewInode>): Promise<NewInode> {
    const { mode = 0o644, uid = this.#owner.uid, gid = this.#owner.gid, rdev = 0, target } = fields;
    checkNumbers({ mode, uid, gid, rdev });
    const inode = { mode: type | (mode & PERMISSIONS), uid, gid, rdev, target };
    const parent = await this.#statAt(path.slice(0, -1));
    if (parent.mode & S_ISGID) {
      inode.gid = parent.gid;
      if (type === S_IFDIR) inode.mode |= S_ISGID;
    }
    return inode;
  }
}

function checkFree({ path, stat, slash }: Resolved, forDirectory: boolean): void {
  if (stat) throw new VolumeError("EEXIST", path.join("/"));
  if (slash && !forDirectory) throw new VolumeError("ENOENT", path.join("/"));
}

function unnamedDirectoryError(path: VolumePath): "EINVAL" | "ENOTEMPTY" | "EBUSY" {
  const last = typeof path === "string" ? path.split("/").findLast((name) => name !== "") : undefined;
  return last === "." ? "EINVAL" : last === ".." ? "ENOTEMPTY" : "EBUSY";
}

/** Makes the checks of renameat2, in the same order. */
function checkRename(from: Resolved, to: Resolved, flags: number): void {
  const [source, target] = [from.path.join("/"), to.path.join("/")];
  const exchange = flags === RENAME_EXCHANGE;
  if (!from.named) throw new VolumeError("EBUSY", source);
  if (!to.named) throw new VolumeError(flags === RENAME_NOREPLACE ? "EEXIST" : "EBUSY", target);
  if (!from.stat) throw new VolumeError("ENOENT", source);
  if (flags === RENAME_NOREPLACE && to.stat) throw new VolumeError("EEXIST", target);
  if (exchange) existing(to);
  const movesDirectory = isDirectory(existing(from));
  if (!movesDirectory && !exchange && to.slash) throw new VolumeError("ENOTDIR", target);
  if (source === target) return;
  if (isWithin(to.path, from.path)) throw new VolumeError("EINVAL", `${source} cannot move into itself`);
  if (isWithin(from.path, to.path)) throw new VolumeError(exchange ? "EINVAL" : "ENOTEMPTY", target);
  if (to.stat && !exchange && movesDirectory !== isDirectory(to.stat)) {
    throw new VolumeError(movesDirectory ? "ENOTDIR" : "EISDIR", target);
  }
}
