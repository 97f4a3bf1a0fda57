// The entries of a browser's directory handle, under their Linux names.
import { VolumeError } from "../linux.ts";

export type Handle = FileSystemFileHandle | FileSystemDirectoryHandle;

/** Chromium's hidden copy of a file that is being written. */
const SWAP_FILE = /\.crswap$/;
/** A browser refuses backslashes and raw bytes in names. They move to this private range, as they do in WSL. */
const PRIVATE = 0xf000;

function toHostName(name: string): string {
  if (SWAP_FILE.test(name) || /[\uf05c\uf080-\uf0ff]/.test(name)) {
    throw new VolumeError("EINVAL", `a browser cannot store the name ${name}`);
  }
  return name.replace(/[\\\udc80-\udcff]/gu, (character) => String.fromCharCode(PRIVATE | (character.charCodeAt(0) & 0xff)));
}

function fromHostName(name: string): string {
  return name.replace(/[\uf05c\uf080-\uf0ff]/g, (character) =>
    character === "\uf05c" ? "\\" : String.fromCharCode(0xdc00 + character.charCodeAt(0) - PRIVATE),
  );
}

const nameOf = (error: unknown): string | undefined => (error as Error | undefined)?.name;

export async function listEntries(folder: FileSystemDirectoryHandle): Promise<Map<string, Handle>> {
  const entries = new Map<string, Handle>();
  for await (const handle of (folder as unknown as { values(): AsyncIterable<Handle> }).values()) {
    if (!SWAP_FILE.test(handle.name)) entries.set(fromHostName(handle.name), handle);
  }
  return entries;
}

export async function getEntry(folder: FileSystemDirectoryHandle, name: string): Promise<Handle | undefined> {
  const hostName = toHostName(name);
  try {
    return await folder.getFileHandle(hostName);
  } catch (error) {
    if (nameOf(error) === "TypeMismatchError") return folder.getDirectoryHandle(hostName);
    // A TypeError is for a name that the browser does not allow.
    if (nameOf(error) === "NotFoundError" || nameOf(error) === "TypeError") return undefined;
    throw error;
  }
}

export async function createEntry(folder: FileSystemDirectoryHandle, name: string, kind: Handle["kind"]): Promise<Handle> {
  const hostName = toHostName(name);
  try {
    return await (kind === "file"
      ? folder.getFileHandle(hostName, { create: true })
      : folder.getDirectoryHandle(hostName, { create: true }));
  } catch (error) {
    throw nameOf(error) === "TypeError" ? new VolumeError("EINVAL", `the browser does not allow the name ${name}`) : error;
  }
}

export function removeEntry(folder: FileSystemDirectoryHandle, name: string): Promise<void> {
  return folder.removeEntry(toHostName(name));
}

/** Moves a file, in place of any at the new name. Where the browser cannot, it copies first and removes last. */
export async function moveFile(
  from: FileSystemDirectoryHandle,
  oldName: string,
  to: FileSystemDirectoryHandle,
  newName: string,
): Promise<void> {
  const source: FileSystemFileHandle & { move?(folder: Handle, name: string): Promise<void> } = await from.getFileHandle(
    toHostName(oldName),
  );
  const hostName = toHostName(newName);
  if (
    await source.move?.(to, hostName).then(
      () => true,
      () => false,
    )
  )
    return;
  const existed = (await getEntry(to, newName)) !== undefined;
  const target = (await createEntry(to, newName, "file")) as FileSystemFileHandle;
  try {
    await (await source.getFile()).stream().pipeTo(await target.createWritable());
  } catch (error) {
    if (!existed) await removeEntry(to, newName);
    throw error;
  }
  await removeEntry(from, oldName);
}
