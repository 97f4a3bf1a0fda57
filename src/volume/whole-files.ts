// Calls that read or write a whole file or directory, made from a volume's basic calls.
import { GiB } from "../base/size.ts";
import type { CreateOptions } from "./attributes.ts";
import { constants, VolumeError } from "./linux.ts";
import type { OpenFile } from "./open-file.ts";
import type { VolumePath } from "./resolve.ts";
import type { Stat } from "./store.ts";

const { O_RDONLY, O_WRONLY, O_CREAT, O_TRUNC, O_DIRECTORY } = constants;
const MAX_WHOLE_FILE = 1 * GiB;

/** The calls of a volume that the functions here are made from. */
interface BasicCalls {
  lstat(path: VolumePath): Promise<Stat>;
  open(path: VolumePath, flags: number, options?: CreateOptions): Promise<OpenFile>;
}

export interface NamedStat extends Stat {
  name: string;
}

export async function using<Result>(opening: Promise<OpenFile>, use: (file: OpenFile) => Promise<Result>): Promise<Result> {
  const file = await opening;
  try {
    return await use(file);
  } finally {
    await file.close();
  }
}

/** Writes all the bytes. After a short write it tries the rest, which throws the cause. */
export async function writeAll(file: OpenFile, bytes: Uint8Array, position: number): Promise<void> {
  for (let done = 0; done < bytes.length;) done += await file.write(bytes.subarray(done), position + done);
}

/** Whether a call failed because its path leads nowhere. */
export function isMissing(error: unknown): boolean {
  return error instanceof VolumeError && (error.code === "ENOENT" || error.code === "ENOTDIR");
}

/** Returns undefined for a file that has gone since it was listed. */
export async function lstatIfThere(volume: BasicCalls, path: VolumePath): Promise<Stat | undefined> {
  try {
    return await volume.lstat(path);
  } catch (error) {
    if (isMissing(error)) return undefined;
    throw error;
  }
}

export async function readDirectory(volume: BasicCalls, path: VolumePath): Promise<NamedStat[]> {
  const entries: NamedStat[] = [];
  for (const { name } of await using(volume.open(path, O_DIRECTORY), (directory) => directory.readdir())) {
    const stat = await lstatIfThere(volume, typeof path === "string" ? `./${path}/${name}` : [...path, name]);
    if (stat) entries.push({ name, ...stat });
  }
  return entries;
}

export function readWhole(volume: BasicCalls, path: VolumePath): Promise<Uint8Array> {
  return using(volume.open(path, O_RDONLY), async (file) => {
    const { size } = await file.stat();
    if (size > MAX_WHOLE_FILE) throw new VolumeError("EFBIG", "open a file of over 1 GiB, and read it in parts");
    const bytes = new Uint8Array(size);
    return bytes.subarray(0, await file.read(bytes, 0));
  });
}

export async function writeWhole(
  volume: BasicCalls,
  path: VolumePath,
  content: string | Uint8Array,
  options: CreateOptions,
): Promise<void> {
  const bytes = typeof content === "string" ? new TextEncoder().encode(content) : content;
  if (!(bytes instanceof Uint8Array)) throw new VolumeError("EINVAL", "a file's content is a string or a Uint8Array");
  await using(volume.open(path, O_WRONLY | O_CREAT | O_TRUNC, options), (file) => writeAll(file, bytes, 0));
}
