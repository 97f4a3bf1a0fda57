import * as z from "zod";

/** "mem:" or "mem:SIZE" anywhere, a folder's path in Node, and "opfs:NAME" or a directory handle in a browser. */
export type VolumeSource = string | FileSystemDirectoryHandle;

export interface VolumeOptions {
  readOnly?: boolean;
  /** The owner of files that have been given none. The default is root. */
  uid?: number;
  gid?: number;
  /** Permission bits to hide on files, and on directories, that have been given no mode. */
  fileMask?: number;
  directoryMask?: number;
}

const id = z.uint32("must be a whole number from 0").default(0);
const mask = z.int("must be permission bits").min(0, "must be permission bits").max(0o7777, "must be permission bits");

/** @internal */
export const VolumeOptions = z.strictObject({
  readOnly: z.boolean("must be true or false").default(false),
  uid: id,
  gid: id,
  fileMask: mask.default(0),
  directoryMask: mask.default(0),
});

/** @internal */
export const VolumeSource = z.custom<VolumeSource>(
  (value) => (typeof value === "string" ? value !== "" : (value as FileSystemHandle | undefined)?.kind === "directory"),
  "must be a folder's path, mem:, opfs:NAME or a directory handle",
);
