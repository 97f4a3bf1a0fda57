// The snapshots that this site keeps in the browser's private file system.
import { ConfigError } from "../../src/base/errors.ts";
import type { Machine, SaveOptions } from "../../src/index.ts";

const FOLDER = "snapshots";
export const EXTENSION = ".tabvisor";
export const MAX_NAME_LENGTH = 60;

export interface KeptSnapshot {
  name: string;
  size: number;
  /** Milliseconds since 1970. */
  saved: number;
}

async function folder(): Promise<FileSystemDirectoryHandle> {
  return (await navigator.storage.getDirectory()).getDirectoryHandle(FOLDER, { create: true });
}

function fileName(name: string): string {
  return encodeURIComponent(name) + EXTENSION;
}

/** Lists the snapshots, with the latest first. */
export async function listSnapshots(): Promise<KeptSnapshot[]> {
  const kept: KeptSnapshot[] = [];
  for await (const handle of (await folder()).values()) {
    if (handle.kind !== "file" || !handle.name.endsWith(EXTENSION)) continue;
    const { size, lastModified } = await handle.getFile();
    // A file stays empty until its save has finished.
    if (size > 0) kept.push({ name: decodeURIComponent(handle.name.slice(0, -EXTENSION.length)), size, saved: lastModified });
  }
  return kept.sort((a, b) => b.saved - a.saved);
}

export async function snapshotFile(name: string): Promise<File> {
  return (await (await folder()).getFileHandle(fileName(name))).getFile();
}

/** Copies a snapshot for download. A download of the file itself would be cut off if the snapshot were deleted meanwhile. */
export async function copyOfSnapshot(name: string): Promise<Blob> {
  return new Response((await snapshotFile(name)).stream()).blob();
}

/** Saves a machine under a new name. It rejects if a snapshot already has that name. */
export async function keepSnapshot(vm: Machine, name: string, options?: SaveOptions): Promise<void> {
  const handle = await (await folder()).getFileHandle(fileName(name), { create: true });
  if ((await handle.getFile()).size > 0) throw new ConfigError(`there is a snapshot named "${name}" already`);
  try {
    await vm.saveTo(handle, options);
  } catch (error) {
    await deleteSnapshot(name).catch(() => undefined);
    throw error;
  }
}

export async function deleteSnapshot(name: string): Promise<void> {
  await (await folder()).removeEntry(fileName(name));
}

/** Finds a name that none of these snapshots has. */
export function freeName(kept: readonly KeptSnapshot[]): string {
  let number = kept.length + 1;
  while (kept.some(({ name }) => name === `Snapshot ${number}`)) number++;
  return `Snapshot ${number}`;
}
