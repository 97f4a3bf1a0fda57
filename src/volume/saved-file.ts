import type { MessageInitShape } from "@bufbuild/protobuf";
import { checkState } from "../base/saved-state.ts";
import { decodeName, encodeName } from "./names.ts";
import type { SavedFile, SavedFileSchema } from "./state_pb.ts";
import type { Stat, Xattrs } from "./store.ts";

export interface Extent {
  position: number;
  bytes: Uint8Array;
}

export type FileToSave = Exclude<MessageInitShape<typeof SavedFileSchema>, SavedFile>;

type Restored = Pick<Stat, "size" | "atimeNs" | "mtimeNs" | "ctimeNs" | "birthtimeNs"> & { xattrs: Xattrs; extents: Extent[] };

export function saveFile(stat: Stat, xattrs: Xattrs, extents: Iterable<Extent>): FileToSave {
  const { id, mode, uid, gid, rdev } = stat;
  return {
    id,
    mode,
    uid,
    gid,
    rdev,
    size: BigInt(stat.size),
    atime: `${stat.atimeNs}`,
    mtime: `${stat.mtimeNs}`,
    ctime: `${stat.ctimeNs}`,
    birthtime: `${stat.birthtimeNs}`,
    xattrs: [...xattrs].map(([name, value]) => ({ name: encodeName(name), value })),
    extents: [...extents].map(({ position, bytes }) => ({ position: BigInt(position), bytes })),
  };
}

function time(text: string): bigint {
  checkState(/^-?\d{1,30}$/.test(text), "a file's time");
  return BigInt(text);
}

export function restoreFile(file: SavedFile): Restored {
  const fits = file.extents.every(({ position, bytes }) => position + BigInt(bytes.length) <= file.size);
  checkState(fits && file.size <= Number.MAX_SAFE_INTEGER, "a file's size");
  return {
    size: Number(file.size),
    atimeNs: time(file.atime),
    mtimeNs: time(file.mtime),
    ctimeNs: time(file.ctime),
    birthtimeNs: time(file.birthtime),
    xattrs: new Map(file.xattrs.map(({ name, value }) => [decodeName(name), value.slice()])),
    extents: file.extents.map(({ position, bytes }) => ({ position: Number(position), bytes })),
  };
}
