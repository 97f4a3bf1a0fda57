// Node opens every file of the user's through here. This never follows a guest's symlink out of a share, never opens an input for writing,
// and takes the file's lock.

import { type BigIntStats, closeSync, constants, fchmodSync, fdatasync, fstatSync, openSync } from "node:fs";
import { promisify } from "node:util";
import { lockFile, type Unlock } from "./file-lock.ts";
import { beginUse, checkWritable, type FileRole, isInInputFolder, isSameFile, statsOf } from "./file-uses.ts";
import { followPath, inFolderOf, type Walked } from "./guest-links.ts";

/** The mode of a file that holds a guest's secrets. */
export const PRIVATE_MODE = 0o600;

const { O_CREAT, O_EXCL, O_NOFOLLOW, O_NONBLOCK, O_RDONLY, O_RDWR } = constants;

export interface LockRequest {
  readonly role: FileRole;
  readonly writable: boolean;
  /** Makes the file if it is missing. With "new", it must be missing. */
  readonly create?: boolean | "new";
  /** Takes no lock, for a reader of a file that is only ever replaced whole. */
  readonly unlocked?: boolean;
}

export interface LockedFile {
  readonly descriptor: number;
  /** The file's attributes when the lock was taken. */
  readonly stats: BigIntStats;
  readonly place: Walked;
  flush(): Promise<void>;
  /** Takes all rights from other users. */
  makePrivate(): void;
  /** Waits for any flush that is under way, and closes the file. It may be called more than once. */
  close(): Promise<void>;
}

function openAt(path: string, place: Walked, { role, writable, create }: LockRequest): number {
  // Without O_NONBLOCK, opening a named pipe would wait for its writer.
  let flags = O_NONBLOCK | (writable ? O_RDWR : O_RDONLY) | (create ? O_CREAT : 0) | (create === "new" ? O_EXCL : 0);
  // This makes Linux refuse a device that is mounted, or that another program has claimed.
  if (writable && role === "image" && process.platform === "linux" && statsOf(path)?.isBlockDevice()) flags |= O_EXCL;
  // Only the system can follow a link such as /dev/fd/3.
  if (!place.exposed) return openSync(path, flags, PRIVATE_MODE);
  return inFolderOf(place, (entry, name) => openSync(entry(name), flags | O_NOFOLLOW, PRIVATE_MODE));
}

function checkKind(stats: BigIntStats, role: FileRole): void {
  if (stats.isFile() || (stats.isBlockDevice() && role === "image")) return;
  throw new Error(stats.isDirectory() ? "it is a folder" : "it is not a regular file");
}

function inUse({ role, writable }: LockRequest): Error {
  if (role === "name") return new Error("another machine of that name is running");
  if (role === "variables") return new Error("it is in use by another machine or command");
  return new Error(`it is in use by another disk or machine${writable ? "" : ", which is writing to it"}`);
}

function makePrivate(descriptor: number): void {
  try {
    fchmodSync(descriptor, PRIVATE_MODE);
  } catch (error) {
    // Only a file's owner can change its mode, and some file systems have no modes.
    if (!["EPERM", "ENOTSUP", "ENOSYS"].includes((error as NodeJS.ErrnoException).code ?? "")) throw error;
  }
}

/** Opens and locks a file. An error's message has only the reason, and the caller adds the file's name. */
export async function openLocked(path: string, request: LockRequest): Promise<LockedFile> {
  const { role, writable, create, unlocked } = request;
  // The path to a built guest is not checked, because the user did not choose it and could not give another.
  const place = !writable && isInInputFolder(path) ? { real: path, exposed: false } : followPath(path);
  const descriptor = openAt(path, place, request);
  let unlock: Unlock | undefined;
  let stats: BigIntStats;
  try {
    stats = fstatSync(descriptor, { bigint: true });
    checkKind(stats, role);
    if (writable) checkWritable(stats, role);
    if (!unlocked) {
      unlock = await lockFile({ path, descriptor, stats }, writable);
      // The lock may be on a file that was just replaced, since its writer unlocks the old file as soon as the new one has the name.
      if (!unlock || (writable && !isSameFile(stats, statsOf(path)))) throw inUse(request);
      stats = fstatSync(descriptor, { bigint: true });
    }
    // The umask may have taken rights from the owner too.
    if (create && stats.size === 0n) makePrivate(descriptor);
  } catch (error) {
    unlock?.();
    closeSync(descriptor);
    throw error;
  }
  const endUse = create === "new" ? undefined : beginUse({ name: path, real: place.real, role, stats });
  let flushes: Promise<unknown> = Promise.resolve();
  let closing: Promise<void> | undefined;
  const close = (): void => {
    endUse?.();
    unlock?.();
    closeSync(descriptor);
  };
  const stillOpen = (): number => {
    // After closing, the descriptor's number may belong to another file.
    if (closing) throw new Error("it has been closed");
    return descriptor;
  };
  return {
    get descriptor() {
      return stillOpen();
    },
    stats,
    place,
    flush() {
      const flush = promisify(fdatasync)(stillOpen());
      flushes = Promise.allSettled([flushes, flush]).then(() => undefined);
      return flush;
    },
    makePrivate: () => makePrivate(stillOpen()),
    close: () => (closing ??= flushes.then(close)),
  };
}
