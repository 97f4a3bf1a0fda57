// What a volume needs of the place that holds its files. The volume checks each request first, as Linux would,
// and makes one at a time. A store need only report what has changed behind its back.

/** The names from the root to a file. None is ".." or holds a slash, and a store follows no symlink on the way. */
export type Path = readonly string[];

export interface Stat {
  /** Stays the same for as long as the file exists, and is shared by its hard links. */
  id: bigint;
  /** The file's type and permissions. */
  mode: number;
  links: number;
  uid: number;
  gid: number;
  /** A device's number, as `makedev` gives it. */
  rdev: number;
  size: number;
  /** The room that the file takes, in blocks of 512 bytes. */
  blocks: number;
  /** Nanoseconds since 1970. */
  atimeNs: bigint;
  mtimeNs: bigint;
  ctimeNs: bigint;
  /** Zero where the host does not tell it. */
  birthtimeNs: bigint;
}

export interface StatFs {
  blockSize: number;
  blocks: number;
  freeBlocks: number;
  files: number;
  freeFiles: number;
}

export type Xattrs = ReadonlyMap<string, Uint8Array>;

/** Any change, even an empty one, sets the file's ctime. `mode` keeps the file's type. */
export type Changes = Partial<Pick<Stat, "mode" | "uid" | "gid" | "atimeNs" | "mtimeNs"> & { xattrs: Xattrs }>;

export interface NewInode extends Pick<Stat, "mode" | "uid" | "gid" | "rdev"> {
  /** The target, if the file is a symlink. */
  target?: string;
}

/** How to show files that were not made or changed through a volume. */
export interface Defaults {
  uid: number;
  gid: number;
  /** Permission bits to hide. */
  fileMask: number;
  directoryMask: number;
}

/** A store that needs no waiting returns plain values. */
export type Awaitable<Value> = Value | Promise<Value>;

export interface Inode {
  stat(): Awaitable<Stat>;
  xattrs(): Awaitable<Xattrs>;
  update(changes: Changes): Awaitable<void>;
}

/** The bytes of a regular file. */
export interface Content {
  /** Fills `target` as far as the file goes, and returns the count. */
  read(target: Uint8Array, position: number): Awaitable<number>;
  /** Returns the count, which falls short only when the store has filled up. */
  write(source: Uint8Array, position: number): Awaitable<number>;
  truncate(size: number): Awaitable<void>;
  /** Lets the host see what was written. If `durable`, it also outlasts a crash. */
  flush(durable: boolean): Awaitable<void>;
  close(): Awaitable<void>;
}

/** An open file or directory. It stays the same file whatever happens to its names. */
export interface StoreFile extends Inode, Content {
  /** Writes at the end of the file, wherever another writer has left that. */
  append(source: Uint8Array): Awaitable<number>;
  /** A directory's names. */
  list(): Awaitable<string[]>;
}

export interface Store {
  /** Returns undefined if the path's last name is missing. If an earlier name is wrong, it throws ENOENT or ENOTDIR. */
  find(path: Path): Awaitable<Stat | undefined>;
  /** A file of any type, for use within one request. */
  inode(path: Path): Awaitable<Inode>;
  open(path: Path, writable: boolean): Awaitable<StoreFile>;
  readlink(path: Path): Awaitable<string>;
  create(path: Path, inode: NewInode): Awaitable<void>;
  link(from: Path, to: Path): Awaitable<void>;
  /** Throws ENOTEMPTY for a directory with entries, as does `rename` for one that it would replace. */
  remove(path: Path): Awaitable<void>;
  /** `whiteout` is a file to leave at the old name. */
  rename(from: Path, to: Path, whiteout?: NewInode): Awaitable<void>;
  exchange(first: Path, second: Path): Awaitable<void>;
  statfs(): Awaitable<StatFs>;
  /** Makes every change so far outlast a crash: to open and closed files, to directories and to metadata. */
  sync(): Awaitable<void>;
  close(): Awaitable<void>;
}

/** A name for a file that is on its way to another name. */
export function temporaryPath(directory: Path): Path {
  return [...directory, `.tabvisor-${crypto.randomUUID()}`];
}

/** Whether `path` is `ancestor`, or lies under it. */
export function isWithin(path: Path, ancestor: Path): boolean {
  return ancestor.every((name, depth) => path[depth] === name);
}
