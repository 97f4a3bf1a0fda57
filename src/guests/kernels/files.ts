import type { StoredFile } from "../../host/host.ts";

/** Files by their paths, which have "/" between their names. */
export type Files = ReadonlyMap<string, StoredFile>;

/** The files within a folder, by their paths from there. */
export function filesUnder(files: Files, folder: string): Files {
  const prefix = `${folder}/`;
  return new Map([...files].flatMap(([path, file]) => (path.startsWith(prefix) ? [[path.slice(prefix.length), file] as const] : [])));
}

export async function textOf(file: StoredFile | undefined): Promise<string | undefined> {
  return file && new TextDecoder().decode(await file.read());
}

export function linesOf(text = ""): string[] {
  return text.split("\n").filter(Boolean);
}

export function partOf(file: StoredFile, start: number, length: number): StoredFile {
  return { length, read: (offset = 0, count = length) => file.read(start + offset, Math.max(0, Math.min(count, length - offset))) };
}
