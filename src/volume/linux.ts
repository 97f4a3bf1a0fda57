// Linux's numbers, as on x86-64, whatever the host is.
import { errorMessage, oneLine } from "../base/errors.ts";

const ERRORS = {
  EPERM: [1, "operation not permitted"],
  ENOENT: [2, "no such file or directory"],
  EIO: [5, "input/output error"],
  ENXIO: [6, "no such device or address"],
  E2BIG: [7, "the value is too large"],
  EBADF: [9, "bad file descriptor"],
  ENOMEM: [12, "out of memory"],
  EACCES: [13, "permission denied"],
  EBUSY: [16, "resource busy"],
  EEXIST: [17, "file exists"],
  EXDEV: [18, "cross-device link"],
  ENOTDIR: [20, "not a directory"],
  EISDIR: [21, "is a directory"],
  EINVAL: [22, "invalid argument"],
  ENFILE: [23, "too many open files in the system"],
  EMFILE: [24, "too many open files"],
  ETXTBSY: [26, "text file busy"],
  EFBIG: [27, "file too large"],
  ENOSPC: [28, "no space left on device"],
  EROFS: [30, "read-only file system"],
  EMLINK: [31, "too many links"],
  ERANGE: [34, "out of range"],
  ENAMETOOLONG: [36, "file name too long"],
  ENOSYS: [38, "function not implemented"],
  ENOTEMPTY: [39, "directory not empty"],
  ELOOP: [40, "too many levels of symbolic links"],
  ENODATA: [61, "no such attribute"],
  EPROTO: [71, "protocol error"],
  ENOTSUP: [95, "operation not supported"],
  ESTALE: [116, "stale file handle"],
  EDQUOT: [122, "disk quota exceeded"],
} as const;

export type ErrorCode = keyof typeof ERRORS;

/** Why an operation on a volume failed, in Linux's terms. */
export class VolumeError extends Error {
  override readonly name: string = "VolumeError";
  readonly code: ErrorCode;
  readonly errno: number;

  constructor(code: ErrorCode, detail?: string, options?: ErrorOptions) {
    super(oneLine(`${code}: ${ERRORS[code][1]}${detail ? `: ${detail}` : ""}`), options);
    this.code = code;
    this.errno = ERRORS[code][0];
  }
}

/** What a browser's file system throws, by name. */
const BROWSER_ERRORS: Partial<Record<string, ErrorCode>> = {
  NotFoundError: "ENOENT",
  NotAllowedError: "EACCES",
  SecurityError: "EACCES",
  NoModificationAllowedError: "EBUSY",
  InvalidModificationError: "ENOTEMPTY",
  QuotaExceededError: "ENOSPC",
};

/** Translates what Node or a browser has thrown. Anything else is an I/O error. */
export function toVolumeError(error: unknown): VolumeError {
  if (error instanceof VolumeError) return error;
  const { code, name = "" } = Object(error) as { code?: unknown; name?: string };
  const known = typeof code === "string" && Object.hasOwn(ERRORS, code) ? (code as ErrorCode) : BROWSER_ERRORS[name];
  return new VolumeError(known ?? "EIO", known ? undefined : errorMessage(error), { cause: error });
}

export const constants = {
  O_RDONLY: 0,
  O_WRONLY: 1,
  O_RDWR: 2,
  O_CREAT: 0o100,
  O_EXCL: 0o200,
  O_TRUNC: 0o1000,
  O_APPEND: 0o2000,
  O_DSYNC: 0o1_0000,
  O_DIRECTORY: 0o20_0000,
  O_NOFOLLOW: 0o40_0000,
  O_SYNC: 0o401_0000,

  S_IFMT: 0o17_0000,
  S_IFIFO: 0o01_0000,
  S_IFCHR: 0o02_0000,
  S_IFDIR: 0o04_0000,
  S_IFBLK: 0o06_0000,
  S_IFREG: 0o10_0000,
  S_IFLNK: 0o12_0000,
  S_IFSOCK: 0o14_0000,
  S_ISUID: 0o4000,
  S_ISGID: 0o2000,

  RENAME_NOREPLACE: 1,
  RENAME_EXCHANGE: 2,
  RENAME_WHITEOUT: 4,
  XATTR_CREATE: 1,
  XATTR_REPLACE: 2,
} as const;

export const PERMISSIONS = 0o7777;
export const SET_ID_BITS = constants.S_ISUID | constants.S_ISGID;
export const O_ACCMODE = 3;
export const NAME_MAX = 255;
export const PATH_MAX = 4096;
export const BLOCK_SIZE = 4096;

interface HasMode {
  readonly mode: number;
}

export const typeOf = ({ mode }: HasMode): number => mode & constants.S_IFMT;
export const isFile = (inode: HasMode): boolean => typeOf(inode) === constants.S_IFREG;
export const isDirectory = (inode: HasMode): boolean => typeOf(inode) === constants.S_IFDIR;
export const isSymlink = (inode: HasMode): boolean => typeOf(inode) === constants.S_IFLNK;
export const isDevice = (inode: HasMode): boolean => typeOf(inode) === constants.S_IFCHR || typeOf(inode) === constants.S_IFBLK;

export const NS_PER_SECOND = 1_000_000_000n;

let lastTime = 0n;

/** No two readings are equal, so that every change shows in a file's times. */
export function nowNs(): bigint {
  const clock = BigInt(Date.now()) * 1_000_000n;
  return (lastTime = clock > lastTime || lastTime - clock > NS_PER_SECOND ? clock : lastTime + 1n);
}
