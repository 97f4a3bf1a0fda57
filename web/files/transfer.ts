// Copies between the user's computer and a share.
import { Zip, ZipPassThrough } from "fflate";
import { GiB, MiB } from "../../src/base/size.ts";
import { constants, isDirectory, isFile, isSymlink, VolumeError } from "../../src/volume/linux.ts";
import type { Path, Stat } from "../../src/volume/store.ts";
import type { Volume } from "../../src/volume/volume.ts";
import { using, writeAll } from "../../src/volume/whole-files.ts";

const { O_WRONLY, O_CREAT, O_EXCL } = constants;
const CHUNK = 2 * MiB;
/** A ZIP file without the ZIP64 extension stores sizes in 32 bits, and its number of entries in 16. */
const ZIP_LIMITS = { bytes: 3.9 * GiB, entries: 65_535 };
const ZIP_UNIX = 3;

/** A file or a folder to upload. A folder has no `file`, and is listed before its contents. */
export interface Upload {
  path: Path;
  file?: File;
}

export interface Watcher {
  signal: AbortSignal;
  progress(name: string, done: number, total: number): void;
}

async function* walkEntry(entry: FileSystemEntry, parent: Path): AsyncGenerator<Upload> {
  const path = [...parent, entry.name];
  if (entry.isFile) return yield { path, file: await new Promise((...settle) => (entry as FileSystemFileEntry).file(...settle)) };
  yield { path };
  const reader = (entry as FileSystemDirectoryEntry).createReader();
  // The browser returns at most a hundred entries for each call.
  const read = (): Promise<FileSystemEntry[]> => new Promise((...settle) => reader.readEntries(...settle));
  for (let batch = await read(); batch.length > 0; batch = await read()) {
    for (const child of batch) yield* walkEntry(child, path);
  }
}

/** Call this while handling the drop event. Afterwards the browser takes the items away. */
export async function droppedUploads({ items }: DataTransfer): Promise<Upload[]> {
  const dropped = [...items].flatMap((item) => item.webkitGetAsEntry() ?? item.getAsFile() ?? []);
  const uploads: Upload[] = [];
  for (const item of dropped) {
    if (item instanceof File) uploads.push({ path: [item.name], file: item });
    else for await (const upload of walkEntry(item, [])) uploads.push(upload);
  }
  return uploads;
}

export function chosenUploads(files: Iterable<File>): Upload[] {
  const folders = new Set<string>();
  return [...files].flatMap((file) => {
    const path = (file.webkitRelativePath || file.name).split("/");
    const parents = path.slice(0, -1).map((_, depth) => path.slice(0, depth + 1));
    const fresh = parents.filter((parent) => !folders.has(parent.join("/")) && folders.add(parent.join("/")));
    return [...fresh.map((parent) => ({ path: parent })), { path, file }];
  });
}

/** Writes under another name first, so that a copy that fails leaves neither half a file nor a damaged old one. */
async function putFile(volume: Volume, path: Path, file: File, advance: (bytes: number) => void): Promise<void> {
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
    await volume.rename(partial, path);
  } catch (error) {
    await volume.unlink(partial).catch(() => undefined);
    throw error;
  }
}

function counter({ signal, progress }: Watcher, total: number): (path: Path, bytes: number) => void {
  let done = 0;
  return (path, bytes) => {
    signal.throwIfAborted();
    progress(path.join("/"), (done += bytes), total);
  };
}

export async function upload(volume: Volume, folder: Path, uploads: readonly Upload[], watcher: Watcher): Promise<void> {
  const advance = counter(
    watcher,
    uploads.reduce((sum, { file }) => sum + (file?.size ?? 0), 0),
  );
  for (const { path, file } of uploads) {
    advance(path, 0);
    if (file) await putFile(volume, [...folder, ...path], file, (bytes) => advance(path, bytes));
    else await volume.mkdir([...folder, ...path]).catch((error: VolumeError) => error.code === "EEXIST" || Promise.reject(error));
  }
}

/** A file, or a directory and then all that it holds. */
async function walk(volume: Volume, path: Path, stat: Stat): Promise<{ path: Path; stat: Stat }[]> {
  const found = [[{ path, stat }]];
  for (const entry of isDirectory(stat) ? await volume.readdir(path) : []) found.push(await walk(volume, [...path, entry.name], entry));
  return found.flat();
}

function readChunks(volume: Volume, path: Path, take: (bytes: Uint8Array<ArrayBuffer>) => void): Promise<void> {
  return using(volume.open(path), async (file) => {
    const { size } = await file.stat();
    for (let at = 0; at < size; at += CHUNK) {
      const bytes = new Uint8Array(Math.min(CHUNK, size - at));
      take(bytes.subarray(0, await file.read(bytes, at)));
    }
  });
}

/** A file's content, or a ZIP of a folder with its modes and symlinks. Devices, FIFOs and sockets are left out. */
export async function fetchEntry(volume: Volume, top: Path, watcher: Watcher): Promise<Blob> {
  const entries = await walk(volume, top, await volume.lstat(top));
  const total = entries.reduce((sum, { stat }) => sum + (isFile(stat) ? stat.size : 0), 0);
  const advance = counter(watcher, total);
  // The data is collected in Blobs, because the browser can move those from memory to disk.
  const parts: Blob[] = [];
  const keep = (bytes: Uint8Array): void => void parts.push(new Blob([bytes as Uint8Array<ArrayBuffer>]));
  if (!isDirectory(entries[0]!.stat)) {
    await readChunks(volume, top, (bytes) => (keep(bytes), advance(top, bytes.length)));
    return new Blob(parts);
  }
  if (total > ZIP_LIMITS.bytes || entries.length > ZIP_LIMITS.entries) {
    throw new VolumeError("EFBIG", "this folder is too large for a ZIP, so pack it with tar in the guest");
  }
  const zip = new Zip((error, bytes) => {
    if (error) throw error;
    keep(bytes);
  });
  for (const { path, stat } of entries) {
    if (path.length === 0 || !(isFile(stat) || isDirectory(stat) || isSymlink(stat))) continue;
    // Windows would treat a backslash in a guest's file name as a path separator.
    const name =
      path
        .slice(Math.max(0, top.length - 1))
        .join("/")
        .replaceAll("\\", "_") + (isDirectory(stat) ? "/" : "");
    const mtime = Math.min(Math.max(Number(stat.mtimeNs / 1_000_000n), Date.UTC(1980, 0, 2)), Date.UTC(2099, 0));
    const member = Object.assign(new ZipPassThrough(name), { os: ZIP_UNIX, attrs: stat.mode * 2 ** 16, mtime });
    zip.add(member);
    if (isFile(stat)) await readChunks(volume, path, (bytes) => (member.push(bytes), advance(path, bytes.length)));
    member.push(new TextEncoder().encode(isSymlink(stat) ? await volume.readlink(path) : ""), true);
  }
  zip.end();
  return new Blob(parts, { type: "application/zip" });
}

export async function removeEntry(volume: Volume, top: Path): Promise<void> {
  for (const { path, stat } of (await walk(volume, top, await volume.lstat(top))).reverse()) {
    await (isDirectory(stat) ? volume.rmdir(path) : volume.unlink(path));
  }
}
