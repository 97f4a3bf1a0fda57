// FUSE 7.37, as virtio-fs carries it.
import { type Field, reserved, struct, u16, u32, u64, u64Number } from "../../../base/wire.ts";

export const DEVICE_ID = 26;
export const TAG_SIZE = 36;
export const VERSION = { major: 7, minor: 37 };
/** This is the first minor version that has virtio-fs, and in which every structure has the size given here. */
export const OLDEST_MINOR = 31;
export const ROOT_ID = 1;

export const Opcode = {
  LOOKUP: 1,
  FORGET: 2,
  GETATTR: 3,
  SETATTR: 4,
  READLINK: 5,
  SYMLINK: 6,
  MKNOD: 8,
  MKDIR: 9,
  UNLINK: 10,
  RMDIR: 11,
  RENAME: 12,
  LINK: 13,
  OPEN: 14,
  READ: 15,
  WRITE: 16,
  STATFS: 17,
  RELEASE: 18,
  FSYNC: 20,
  SETXATTR: 21,
  GETXATTR: 22,
  LISTXATTR: 23,
  REMOVEXATTR: 24,
  FLUSH: 25,
  INIT: 26,
  OPENDIR: 27,
  READDIR: 28,
  RELEASEDIR: 29,
  FSYNCDIR: 30,
  CREATE: 35,
  DESTROY: 38,
  BATCH_FORGET: 42,
  FALLOCATE: 43,
  READDIRPLUS: 44,
  RENAME2: 45,
  SYNCFS: 50,
  TMPFILE: 51,
} as const;

export const InitFlags = {
  ASYNC_READ: 1 << 0,
  ATOMIC_O_TRUNC: 1 << 3,
  BIG_WRITES: 1 << 5,
  AUTO_INVAL_DATA: 1 << 12,
  PARALLEL_DIROPS: 1 << 18,
  MAX_PAGES: 1 << 22,
  HANDLE_KILLPRIV_V2: 1 << 28,
} as const;

export const SetattrFlags = {
  MODE: 1 << 0,
  UID: 1 << 1,
  GID: 1 << 2,
  SIZE: 1 << 3,
  ATIME: 1 << 4,
  MTIME: 1 << 5,
  HANDLE: 1 << 6,
  ATIME_NOW: 1 << 7,
  MTIME_NOW: 1 << 8,
  KILL_SUIDGID: 1 << 11,
} as const;

export const GETATTR_HANDLE = 1;
export const OPEN_KILL_SUIDGID = 1;
/** The kernel is writing back mapped pages, and no process waits for the answer. */
export const WRITE_CACHE = 1;
/** Set in a READ or WRITE that bypasses the guest's page cache, and in no other. */
export const TRANSFER_LOCK_OWNER = 2;
export const WRITE_KILL_SUIDGID = 4;
export const OPENED_DIRECT_IO = 1;
export const OPENED_KEEP_CACHE = 2;
export const OPENED_NO_FLUSH = 32;

const i64: Field<bigint> = { ...u64, get: (bytes, at, littleEndian) => BigInt.asIntN(64, u64.get(bytes, at, littleEndian)) };

export const InHeader = struct("FUSE request", {
  length: u32,
  opcode: u32,
  unique: u64,
  node: u64Number,
  uid: u32,
  gid: u32,
  pid: u32,
  padding: reserved(4),
});
export const OutHeader = struct("FUSE reply", { length: u32, error: u32, unique: u64 });

export const InitIn = struct("INIT", { major: u32, minor: u32, maxReadahead: u32, flags: u32 });
export const InitOut = struct("INIT reply", {
  major: u32,
  minor: u32,
  maxReadahead: u32,
  flags: u32,
  maxBackground: u16,
  congestionThreshold: u16,
  maxWrite: u32,
  timeGranularity: u32,
  maxPages: u16,
  unused: reserved(34),
});

export const Attr = struct("attributes", {
  id: u64,
  size: u64Number,
  blocks: u64Number,
  atime: i64,
  mtime: i64,
  ctime: i64,
  atimeNs: u32,
  mtimeNs: u32,
  ctimeNs: u32,
  mode: u32,
  links: u32,
  uid: u32,
  gid: u32,
  rdev: u32,
  blockSize: u32,
  flags: u32,
});
export const EntryOut = struct("entry", {
  node: u64Number,
  generation: u64Number,
  validSeconds: reserved(16),
  entryValidNs: u32,
  attrValidNs: u32,
  attr: Attr,
});
export const AttrOut = struct("attributes reply", { validSeconds: reserved(8), validNs: u32, padding: reserved(4), attr: Attr });
export const Dirent = struct("directory entry", { id: u64, next: u64Number, nameLength: u32, type: u32 });

export const ForgetIn = struct("FORGET", { lookups: u64Number });
export const BatchForgetIn = struct("BATCH_FORGET", { count: u32, padding: reserved(4) });
export const ForgetOne = struct("BATCH_FORGET entry", { node: u64Number, lookups: u64Number });
export const GetattrIn = struct("GETATTR", { flags: u32, padding: reserved(4), handle: u64Number });
export const SetattrIn = struct("SETATTR", {
  valid: u32,
  padding: reserved(4),
  handle: u64Number,
  size: u64Number,
  lockOwner: reserved(8),
  atime: i64,
  mtime: i64,
  ctime: reserved(8),
  atimeNs: u32,
  mtimeNs: u32,
  ctimeNs: reserved(4),
  mode: u32,
  unused: reserved(4),
  uid: u32,
  gid: u32,
});
export const MknodIn = struct("MKNOD", { mode: u32, rdev: u32, umask: reserved(8) });
export const MkdirIn = struct("MKDIR", { mode: u32, umask: reserved(4) });
export const RenameIn = struct("RENAME", { newParent: u64Number });
export const Rename2In = struct("RENAME2", { newParent: u64Number, flags: u32, padding: reserved(4) });
export const LinkIn = struct("LINK", { node: u64Number });
export const OpenIn = struct("OPEN", { flags: u32, openFlags: u32 });
export const CreateIn = struct("CREATE", { flags: u32, mode: u32, umask: reserved(4), openFlags: u32 });
export const OpenOut = struct("OPEN reply", { handle: u64Number, flags: u32, padding: reserved(4) });
/** How RELEASE, FLUSH and FSYNC begin. */
export const HandleIn = struct("request on a handle", { handle: u64Number });
/** READ, READDIR and WRITE. */
export const TransferIn = struct("transfer", {
  handle: u64Number,
  offset: u64Number,
  size: u32,
  flags: u32,
  lockOwner: reserved(8),
  openFlags: u32,
  padding: reserved(4),
});
export const FallocateIn = struct("FALLOCATE", { handle: u64Number, offset: u64Number, length: u64Number, mode: u32 });
/** This is the reply to WRITE, and also the request and the reply when the guest asks for an extended attribute's size. */
export const Size = struct("size", { size: u32, padding: reserved(4) });
export const SetxattrIn = struct("SETXATTR", { size: u32, flags: u32 });
export const StatfsOut = struct("STATFS reply", {
  blocks: u64Number,
  freeBlocks: u64Number,
  availableBlocks: u64Number,
  files: u64Number,
  freeFiles: u64Number,
  blockSize: u32,
  nameMax: u32,
  fragmentSize: u32,
  spare: reserved(28),
});
