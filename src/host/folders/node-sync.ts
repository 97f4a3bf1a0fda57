// Makes the changes to a folder outlast a power cut, after their files have been closed. Node has no syncfs, so the changed files are
// remembered and opened again. When they are many, or one has moved, the host's `sync` program takes the whole file system instead.
import childProcess from "node:child_process";
import fs, { type BigIntStats } from "node:fs";
import { promisify } from "node:util";
import { VolumeError } from "../../volume/linux.ts";
import { isWithin, type Path } from "../../volume/store.ts";
import { CAREFULLY, type Root } from "./node-root.ts";

/** Each fsync waits for the disk, so beyond this many one syncfs is faster. */
const MAX_SINGLE_SYNCS = 256;
const MAX_REMEMBERED = 200_000;
const AT_ONCE = 8;
/** Windows can only flush a file that is open for writing. */
const TO_SYNC = (process.platform === "win32" ? fs.constants.O_RDWR : fs.constants.O_RDONLY) | CAREFULLY;

export async function syncDescriptor(descriptor: number): Promise<void> {
  try {
    await promisify(fs.fsync)(descriptor);
  } catch (error) {
    // Some file systems have no way to sync a directory, and no need for one.
    const isUnsupported = ["EINVAL", "EPERM", "ENOTSUP", "EBADF"].includes((error as NodeJS.ErrnoException).code ?? "");
    if (!isUnsupported || !fs.fstatSync(descriptor).isDirectory()) throw error;
  }
}

/** Syncs a whole file system. Resolves with false if the host has no program for that, or the folder has gone. */
function syncFileSystem(folder: string): Promise<boolean> {
  if (process.platform === "win32" || !fs.existsSync(folder)) return Promise.resolve(false);
  return new Promise((resolve, reject) => {
    childProcess.execFile("/bin/sync", process.platform === "linux" ? ["-f", folder] : [], (error, _, stderr) => {
      if (typeof error?.code === "number") reject(new VolumeError("EIO", stderr));
      else resolve(!error);
    });
  });
}

/** Syncs each file that can still be opened. Resolves with whether all could. */
async function syncEach<Item>(items: readonly Item[], open: (item: Item) => number | undefined): Promise<boolean> {
  const failures: unknown[] = [];
  let [next, foundAll] = [0, true];
  const tryOpen = (item: Item): number | undefined => {
    try {
      return open(item);
    } catch {
      return undefined;
    }
  };
  const work = async (): Promise<void> => {
    while (next < items.length) {
      const descriptor = tryOpen(items[next++]!);
      foundAll &&= descriptor !== undefined;
      if (descriptor === undefined) continue;
      await syncDescriptor(descriptor).catch((error: unknown) => failures.push(error));
      fs.closeSync(descriptor);
    }
  };
  await Promise.all(Array.from({ length: AT_ONCE }, work));
  if (failures.length > 0) throw failures[0];
  return foundAll;
}

/** Syncs files of our own, which must be on the same file system as `folder`. */
export async function syncPaths(folder: string, paths: readonly string[]): Promise<void> {
  if (paths.length > MAX_SINGLE_SYNCS && (await syncFileSystem(folder))) return;
  await syncEach(paths, (path) => fs.openSync(path, TO_SYNC));
}

interface Changed {
  readonly dev: bigint;
  readonly ino: bigint;
  path: Path;
}

const keyOf = ({ dev, ino }: BigIntStats): string => `${dev} ${ino}`;

/** The files and directories of a shared folder that have changed since they were last synced. */
export class Unsynced {
  readonly #root: Root;
  readonly #rootDevice: bigint;
  readonly #changed = new Map<string, Changed>();
  #overflowed = false;

  constructor(root: Root, rootDevice: bigint) {
    this.#root = root;
    this.#rootDevice = rootDevice;
  }

  /** Only files and directories are remembered. Any other type cannot be opened, and is synced with its directory. */
  add(host: BigIntStats, path: Path): void {
    if (!(host.isFile() || host.isDirectory()) || this.#changed.has(keyOf(host))) return;
    if (this.#changed.size >= MAX_REMEMBERED) this.#overflowed = true;
    else this.#changed.set(keyOf(host), { dev: host.dev, ino: host.ino, path });
  }

  delete(host: BigIntStats): void {
    this.#changed.delete(keyOf(host));
  }

  moved(host: BigIntStats, from: Path, to: Path): void {
    const itself = this.#changed.get(keyOf(host));
    if (itself) itself.path = to;
    if (!host.isDirectory() || this.#changed.size > MAX_SINGLE_SYNCS) return;
    for (const file of this.#changed.values()) if (isWithin(file.path, from)) file.path = [...to, ...file.path.slice(from.length)];
  }

  async sync(): Promise<void> {
    const files = [...this.#changed.values()];
    const areMany = this.#overflowed || files.length > MAX_SINGLE_SYNCS;
    this.#changed.clear();
    this.#overflowed = false;
    const syncedWhole = areMany && (await syncFileSystem(this.#root.path));
    // Another file system may be mounted inside the folder.
    const rest = syncedWhole ? files.filter(({ dev }) => dev !== this.#rootDevice) : files;
    if (!(await syncEach(rest, (file) => this.#open(file))) && !areMany) await syncFileSystem(this.#root.path);
  }

  /** Checks the file before it opens it, since the name may lead to a real device by now. */
  #open({ dev, ino, path }: Changed): number | undefined {
    return this.#root.reach(path, (at) => {
      const host = fs.lstatSync(at, { bigint: true });
      return host.dev === dev && host.ino === ino && (host.isFile() || host.isDirectory()) ? fs.openSync(at, TO_SYNC) : undefined;
    });
  }
}
