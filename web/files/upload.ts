// Copies from the user's computer to a share. It replaces only what the user has agreed to replace.
import { constants, isDirectory, VolumeError } from "../../src/volume/linux.ts";
import type { Path, Stat } from "../../src/volume/store.ts";
import type { Volume } from "../../src/volume/volume.ts";
import { lstatIfThere, using, writeAll } from "../../src/volume/whole-files.ts";
import { CHUNK, counter, numbered, removeEntry, type Watcher } from "./transfer.ts";

const { O_WRONLY, O_CREAT, O_EXCL, RENAME_NOREPLACE } = constants;

/** A file or a folder to upload. A folder has no `file`, and is listed before its contents. */
export interface Upload {
  path: Path;
  file?: File;
}

/** An upload whose name is taken. A folder that meets a folder is no conflict, because the two are merged. */
export interface Conflict {
  upload: Upload;
  existing: Stat;
}

export type Resolution = "replace" | "keep-both" | "skip";

const keyOf = (path: Path): string => path.join("/");

export async function findConflicts(volume: Volume, folder: Path, uploads: readonly Upload[]): Promise<Conflict[]> {
  const conflicts: Conflict[] = [];
  const merged = new Set([""]);
  for (const upload of uploads) {
    if (!merged.has(keyOf(upload.path.slice(0, -1)))) continue;
    const existing = await lstatIfThere(volume, [...folder, ...upload.path]);
    if (existing && !upload.file && isDirectory(existing)) merged.add(keyOf(upload.path));
    else if (existing) conflicts.push({ upload, existing });
  }
  return conflicts;
}

/** Calls `create` with the path, and then with numbered names until one is free. Returns the path that was free. */
async function atFreeName(path: Path, create: (path: Path) => Promise<unknown>): Promise<Path> {
  for (let number = 1; ; number++) {
    const candidate = number === 1 ? path : path.with(-1, numbered(path.at(-1)!, number));
    try {
      await create(candidate);
      return candidate;
    } catch (error) {
      if (!(error instanceof VolumeError && error.code === "EEXIST")) throw error;
    }
  }
}

async function putFolder(volume: Volume, path: Path, replace: boolean): Promise<Path> {
  const existing = await lstatIfThere(volume, path);
  if (existing && isDirectory(existing)) return path;
  if (existing && replace) await volume.unlink(path);
  return atFreeName(path, (free) => volume.mkdir(free));
}

/** Writes under another name first, so that a copy that fails leaves neither half a file nor a damaged old one. */
async function putFile(volume: Volume, path: Path, file: File, replace: boolean, advance: (bytes: number) => void): Promise<Path> {
  const partial = [...path.slice(0, -1), `.upload-${crypto.randomUUID()}`];
  // A browser does not say whether a file is executable, so we judge that by its first bytes.
  const head = String.fromCharCode(...new Uint8Array(await file.slice(0, 4).arrayBuffer()));
  const mode = head.startsWith("#!") || head === "\x7fELF" ? 0o755 : 0o644;
  try {
    await using(volume.open(partial, O_WRONLY | O_CREAT | O_EXCL, { mode }), async (target) => {
      for (let at = 0; at < file.size; at += CHUNK) {
        const bytes = new Uint8Array(await file.slice(at, at + CHUNK).arrayBuffer());
        await writeAll(target, bytes, at);
        advance(bytes.length);
      }
    });
    if (!replace) return await atFreeName(path, (free) => volume.rename(partial, free, RENAME_NOREPLACE));
    const existing = await lstatIfThere(volume, path);
    if (existing && isDirectory(existing)) await removeEntry(volume, path);
    await volume.rename(partial, path);
    return path;
  } catch (error) {
    await volume.unlink(partial).catch(() => undefined);
    throw error;
  }
}

interface Plan {
  uploads: readonly Upload[];
  conflicts: readonly Conflict[];
  resolution: Resolution;
}

/**
 * Copies the uploads into `folder`. One whose name has been taken since `conflicts` were found gets a numbered name, as with "keep-both".
 * Returns the numbered names.
 */
export async function upload(volume: Volume, folder: Path, { uploads, conflicts, resolution }: Plan, watcher: Watcher): Promise<string[]> {
  const total = uploads.reduce((sum, { file }) => sum + (file?.size ?? 0), 0);
  const advance = counter(watcher, total);
  const conflicting = new Set(conflicts.map((conflict) => keyOf(conflict.upload.path)));
  /** Where each folder has gone. One that was skipped is missing. */
  const places = new Map([["", folder]]);
  const renamed: string[] = [];
  for (const { path, file } of uploads) {
    const parent = places.get(keyOf(path.slice(0, -1)));
    if (!parent || (resolution === "skip" && conflicting.has(keyOf(path)))) {
      advance(path, file?.size ?? 0);
      continue;
    }
    advance(path, 0);
    // If two uploads have one name, the second must not replace the first.
    const replace = resolution === "replace" && conflicting.delete(keyOf(path));
    const wanted = [...parent, path.at(-1)!];
    const place = await (file
      ? putFile(volume, wanted, file, replace, (bytes) => advance(path, bytes))
      : putFolder(volume, wanted, replace));
    if (!file) places.set(keyOf(path), place);
    if (place.at(-1) !== path.at(-1)) renamed.push(keyOf(place.slice(folder.length)));
  }
  await volume.sync();
  return renamed;
}
