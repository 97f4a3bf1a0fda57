// What the copies to and from a share have in common.
import { MiB } from "../../src/base/size.ts";
import { isDirectory } from "../../src/volume/linux.ts";
import type { Path, Stat } from "../../src/volume/store.ts";
import type { Volume } from "../../src/volume/volume.ts";

export const CHUNK = 2 * MiB;

export interface Watcher {
  signal: AbortSignal;
  progress(name: string, done: number, total: number): void;
}

export function counter({ signal, progress }: Watcher, total: number): (path: Path, bytes: number) => void {
  let done = 0;
  return (path, bytes) => {
    signal.throwIfAborted();
    progress(path.join("/"), (done += bytes), total);
  };
}

/** A file, or a directory and then all that it holds. */
export async function walk(volume: Volume, path: Path, stat: Stat): Promise<{ path: Path; stat: Stat }[]> {
  const found = [[{ path, stat }]];
  for (const entry of isDirectory(stat) ? await volume.readdir(path) : []) found.push(await walk(volume, [...path, entry.name], entry));
  return found.flat();
}

/** "notes.txt" with 2 is "notes (2).txt", and "src.tar.gz" is "src (2).tar.gz". */
export function numbered(name: string, number: number): string {
  return name.replace(/(?<=.)(\.tar)?\.\w+$|$/s, (extension) => ` (${number})${extension}`);
}

export async function removeEntry(volume: Volume, top: Path): Promise<void> {
  for (const { path, stat } of (await walk(volume, top, await volume.lstat(top))).reverse()) {
    await (isDirectory(stat) ? volume.rmdir(path) : volume.unlink(path));
  }
}
