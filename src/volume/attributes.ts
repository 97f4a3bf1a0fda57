// Linux's rules for changing a file's attributes, whether it is reached by a path or is open.
import { KiB } from "../base/size.ts";
import { constants, isDirectory, isFile, isSymlink, nowNs, PERMISSIONS, typeOf, VolumeError } from "./linux.ts";
import { encodeName } from "./names.ts";
import type { Changes, Inode, Stat, Xattrs } from "./store.ts";

const { S_ISUID, S_ISGID, XATTR_CREATE, XATTR_REPLACE } = constants;

/** Nanoseconds since 1970, or the time of the call. */
export type Time = bigint | "now";

/** A new file's owner is the volume's default unless given. No umask is applied to its mode. */
export interface CreateOptions {
  mode?: number;
  uid?: number;
  gid?: number;
}

export interface Caller {
  /** The user who makes the call, by default root. If anyone else changes a file's content, the file loses its set-id bits. */
  callerUid?: number;
}

export interface Attributes extends Caller {
  size?: number;
  /** Permissions, with the set-id and sticky bits. */
  mode?: number;
  uid?: number;
  gid?: number;
  atime?: Time;
  mtime?: Time;
}

const GROUP_EXECUTE = 0o010;
const MAX_U32 = 0xffff_ffff;
const CAPABILITIES = "security.capability";
const XATTR_NAME_MAX = 255;
/** The first limit is for one value, and the second for all of a file's names and values together. */
const XATTR_SIZE_MAX = 64 * KiB;
const XATTRS_TOTAL_MAX = 128 * KiB;

export function checkNumbers(numbers: Record<string, number | undefined>, limit = MAX_U32): void {
  for (const [name, value] of Object.entries(numbers)) {
    if (value === undefined || (Number.isInteger(value) && value >= 0 && value <= limit)) continue;
    throw new VolumeError(value > limit && limit > MAX_U32 ? "EFBIG" : "EINVAL", `${name} cannot be ${value}`);
  }
}

export function checkAttributes({ size, mode, uid, gid, atime, mtime }: Attributes): void {
  checkNumbers({ mode, uid, gid });
  checkNumbers({ size }, Number.MAX_SAFE_INTEGER);
  if ([atime, mtime].some((time) => time !== undefined && time !== "now" && typeof time !== "bigint")) {
    throw new VolumeError("EINVAL", 'a time is a bigint of nanoseconds, or "now"');
  }
}

/** Set-gid without group execute is a lock mark, not a privilege. */
function withoutSetId(mode: number): number {
  return mode & ~(S_ISUID | (mode & GROUP_EXECUTE ? S_ISGID : 0));
}

function without(xattrs: Xattrs, name: string): Xattrs {
  return new Map([...xattrs].filter(([other]) => other !== name));
}

/** To be called before a file's content changes. */
export async function dropPrivileges(inode: Inode, { callerUid = 0 }: Caller): Promise<void> {
  if (callerUid === 0) return;
  const { mode } = await inode.stat();
  if (withoutSetId(mode) !== mode) await inode.update({ mode: withoutSetId(mode) });
}

/** Applies every attribute except the size. */
export async function applyAttributes(inode: Inode, attributes: Attributes): Promise<Stat> {
  const { mode, uid, gid, atime, mtime } = attributes;
  const stat = await inode.stat();
  if ([mode, uid, gid, atime, mtime].every((value) => value === undefined)) return stat;
  if (mode !== undefined && isSymlink(stat)) throw new VolumeError("ENOTSUP", "a symlink has no permissions");
  const now = nowNs();
  const changes: Changes = { uid, gid, atimeNs: atime === "now" ? now : atime, mtimeNs: mtime === "now" ? now : mtime };
  if ((uid !== undefined || gid !== undefined) && !isDirectory(stat)) {
    if (withoutSetId(stat.mode) !== stat.mode) changes.mode = withoutSetId(stat.mode);
    const xattrs = await inode.xattrs();
    if (xattrs.has(CAPABILITIES)) changes.xattrs = without(xattrs, CAPABILITIES);
  }
  if (mode !== undefined) changes.mode = typeOf(stat) | (mode & PERMISSIONS);
  await inode.update(changes);
  return inode.stat();
}

async function xattrsFor(inode: Inode, name: string, writing: boolean): Promise<Xattrs> {
  if (name === "" || encodeName(name).length > XATTR_NAME_MAX) throw new VolumeError("ERANGE", "an attribute's name");
  const [, namespace, rest] = /^(user|trusted|security)\.(.*)$/s.exec(name) ?? [];
  if (namespace === "user") {
    const stat = await inode.stat();
    if (!isFile(stat) && !isDirectory(stat)) throw new VolumeError(writing ? "EPERM" : "ENODATA", name);
  }
  if (!namespace) throw new VolumeError("ENOTSUP", name);
  if (!rest || rest.includes("\0")) throw new VolumeError("EINVAL", name);
  return inode.xattrs();
}

export async function getXattr(inode: Inode, name: string): Promise<Uint8Array> {
  const value = (await xattrsFor(inode, name, false)).get(name);
  if (!value) throw new VolumeError("ENODATA", name);
  return new Uint8Array(value);
}

export async function listXattrs(inode: Inode): Promise<string[]> {
  return [...(await inode.xattrs()).keys()];
}

export async function setXattr(inode: Inode, name: string, value: Uint8Array, flags: number): Promise<void> {
  if (flags & ~(XATTR_CREATE | XATTR_REPLACE) || !(value instanceof Uint8Array)) throw new VolumeError("EINVAL");
  if (value.length > XATTR_SIZE_MAX) throw new VolumeError("E2BIG", name);
  const xattrs = new Map(await xattrsFor(inode, name, true));
  if (flags & XATTR_CREATE && xattrs.has(name)) throw new VolumeError("EEXIST", name);
  if (flags & XATTR_REPLACE && !xattrs.has(name)) throw new VolumeError("ENODATA", name);
  xattrs.set(name, new Uint8Array(value));
  const total = [...xattrs].reduce((sum, [key, bytes]) => sum + key.length + bytes.length, 0);
  if (total > XATTRS_TOTAL_MAX) throw new VolumeError("ENOSPC", "the file has no room for more attributes");
  await inode.update({ xattrs });
}

export async function removeXattr(inode: Inode, name: string): Promise<void> {
  const xattrs = await xattrsFor(inode, name, true);
  if (!xattrs.has(name)) throw new VolumeError("ENODATA", name);
  await inode.update({ xattrs: without(xattrs, name) });
}
