import { closeSync, constants, existsSync, fstatSync, openSync, readlinkSync, realpathSync } from "node:fs";
import { join, sep } from "node:path";
import { VolumeError } from "../../volume/linux.ts";
import { decodeName, encodeName } from "../../volume/names.ts";
import type { Path } from "../../volume/store.ts";

/** Linux has a name here for each open file. Node has no openat, but a path through such a name has the same effect. */
const OPEN_FILES = "/proc/self/fd";
const HAS_OPEN_FILES = process.platform === "linux" && existsSync(OPEN_FILES);
/** With these flags, opening neither follows a symlink nor blocks, whatever has replaced the file since it was checked. */
export const CAREFULLY = constants.O_NOFOLLOW | constants.O_NONBLOCK | constants.O_NOCTTY;
/** Opens a directory only to pass through it, which needs no permission to read. */
const O_PATH = 0o1000_0000;

export function hostPath(path: string): string | Buffer {
  return path.isWellFormed() ? path : Buffer.from(encodeName(path));
}

/** A path that still leads to an open file after it has moved, where the host has such a thing. */
export function pathOfOpen(descriptor: number): string | undefined {
  return HAS_OPEN_FILES ? `${OPEN_FILES}/${descriptor}` : undefined;
}

/** Opens a file of any type only to keep its inode in use, on a host that can. */
export function holdInode(path: string | Buffer, follow: boolean): number | undefined {
  try {
    return HAS_OPEN_FILES ? openSync(path, O_PATH | (follow ? 0 : constants.O_NOFOLLOW)) : undefined;
  } catch {
    return undefined;
  }
}

type Use<Result> = (hostPath: string | Buffer, directory: string | Buffer) => Result;

/** A shared folder, and the only way to a path in it. */
export class Root {
  readonly #given: string;
  #path: string;
  #held: number | undefined;

  /** `path` has no symlink in it. */
  constructor(path: string) {
    this.#given = this.#path = path;
    this.#held = holdInode(path, false);
  }

  /** The folder's present path. This is the given path or, if nothing is there, wherever the host has moved the folder. */
  get path(): string {
    const hasMoved = !existsSync(this.#given) && this.#held !== undefined && fstatSync(this.#held).nlink > 0;
    return (this.#path = hasMoved ? decodeName(readlinkSync(`${OPEN_FILES}/${this.#held}`, "buffer")) : this.#given);
  }

  close(): void {
    if (this.#held !== undefined) closeSync(this.#held);
    this.#held = undefined;
  }

  /**
   * Calls `use` with a host path whose directory is proved to be inside the root, by the very names given, and with that directory.
   * `use` must not follow a symlink at the end. On Linux the directory is held open meanwhile, so not even
   * another process can put a symlink in its place.
   */
  reach<Result>(path: Path, use: Use<Result>): Result {
    // On Windows a backslash separates names, and a colon names a drive or a stream.
    if (sep === "\\" && path.some((name) => /[\\:]/.test(name))) throw new VolumeError("EINVAL", path.join("/"));
    const root = this.#path === this.#given ? this.#given : this.path;
    try {
      return this.#reachFrom(root, path, use);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== "ENOENT" || this.path === root) throw error;
      return this.#reachFrom(this.#path, path, use);
    }
  }

  #reachFrom<Result>(root: string, path: Path, use: Use<Result>): Result {
    const directory = join(root, ...path.slice(0, -1));
    const name = path.at(-1) ?? ".";
    const check = (actual: Buffer): void => {
      if (decodeName(actual) !== directory) throw new VolumeError("ENOTDIR", `${path.join("/")} passes through a symlink`);
    };
    if (!HAS_OPEN_FILES) {
      check(realpathSync.native(hostPath(directory), "buffer"));
      return use(hostPath(join(directory, name)), hostPath(directory));
    }
    const descriptor = openSync(hostPath(directory), O_PATH | constants.O_DIRECTORY | constants.O_NOFOLLOW);
    try {
      check(readlinkSync(`${OPEN_FILES}/${descriptor}`, "buffer"));
      return use(hostPath(`${OPEN_FILES}/${descriptor}/${name}`), `${OPEN_FILES}/${descriptor}/.`);
    } finally {
      closeSync(descriptor);
    }
  }
}
