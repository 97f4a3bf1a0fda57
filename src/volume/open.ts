import * as z from "zod";
import { openFolder } from "#folders";
import { ConfigError } from "../base/errors.ts";
import { GiB, parseSize } from "../base/size.ts";
import { MemoryStore } from "./memory-store.ts";
import type { Defaults, Store } from "./store.ts";
import { LocalVolume, type Volume } from "./volume.ts";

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

const DEFAULT_MEMORY_SIZE = 1 * GiB;

const id = z.uint32("must be a whole number from 0").default(0);
const mask = z.int("must be permission bits").min(0, "must be permission bits").max(0o7777, "must be permission bits");

export const VolumeOptions = z.strictObject({
  readOnly: z.boolean("must be true or false").default(false),
  uid: id,
  gid: id,
  fileMask: mask.default(0),
  directoryMask: mask.default(0),
});

export const VolumeSource = z.custom<VolumeSource>(
  (value) => (typeof value === "string" ? value !== "" : (value as FileSystemHandle | undefined)?.kind === "directory"),
  "must be a folder's path, mem:, opfs:NAME or a directory handle",
);

export async function openStore(source: VolumeSource, defaults: Defaults, takeOver = false): Promise<Store> {
  const size = typeof source === "string" ? /^mem:(.*)$/s.exec(source)?.[1] : undefined;
  if (size === undefined) return openFolder(source, defaults, takeOver);
  return new MemoryStore(size ? parseSize(size) : DEFAULT_MEMORY_SIZE, defaults);
}

/** A source or option that cannot be used rejects with a `ConfigError`. */
export async function openVolume(source: VolumeSource, options: VolumeOptions = {}): Promise<Volume> {
  const parsed = VolumeOptions.extend({ source: VolumeSource }).safeParse({ ...options, source });
  if (!parsed.success) {
    const { path, message } = parsed.error.issues[0]!;
    throw new ConfigError(`cannot open the volume: ${[...path, message].join(" ")}`);
  }
  return new LocalVolume(await openStore(source, parsed.data), parsed.data);
}
