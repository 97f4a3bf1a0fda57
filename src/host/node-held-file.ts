import { constants, type FileHandle, open, realpath, rename, rm, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { ConfigError } from "../base/errors.ts";
import { lockFile } from "./file-lock.ts";
import type { HeldFile } from "./host.ts";
import { flushFolder, systemReason } from "./node-file.ts";

const IN_USE = "it is in use by another machine or command";

interface Locked {
  handle: FileHandle;
  release(): Promise<void>;
}

async function openLocked(path: string, flags: number, mode?: number): Promise<Locked> {
  // Without O_NONBLOCK, opening a named pipe would wait for its writer.
  const handle = await open(path, flags | constants.O_RDWR | constants.O_CREAT | constants.O_NONBLOCK, mode);
  try {
    const stats = await handle.stat({ bigint: true });
    if (!stats.isFile()) throw new Error("it is not a regular file");
    const unlock = await lockFile(path, stats, true);
    if (!unlock) throw new Error(IN_USE);
    // Its holder lets go of a file as soon as it has put another in its place.
    if ((await stat(path, { bigint: true }).catch(() => undefined))?.ino !== stats.ino) {
      await unlock();
      throw new Error(IN_USE);
    }
    return { handle, release: () => unlock().then(() => handle.close()) };
  } catch (error) {
    await handle.close();
    throw error;
  }
}

/** Each new content is a new file, which is locked before it takes the name. So readers need no lock. */
export async function holdNodeFile(name: string, maxSize: number): Promise<HeldFile> {
  let held: Locked | undefined;
  let content: Uint8Array;
  let path: string;
  try {
    held = await openLocked(name, 0, 0o600);
    path = await realpath(name);
    const { buffer, bytesRead } = await held.handle.read(new Uint8Array(maxSize), 0, maxSize, 0);
    content = buffer.subarray(0, bytesRead);
  } catch (error) {
    await held?.release();
    throw new ConfigError(`cannot open ${name} for writing: ${systemReason(error)}`, { cause: error });
  }
  let current = held;

  async function replace(bytes: Uint8Array): Promise<void> {
    const partial = `${path}.${crypto.randomUUID().slice(0, 8)}.partial`;
    let next: Locked | undefined;
    try {
      const { mode } = await stat(path);
      next = await openLocked(partial, constants.O_EXCL, mode);
      await next.handle.writeFile(bytes);
      await next.handle.datasync();
      // Windows does not replace a file that is open. The lock is a name, and outlasts the handle.
      if (process.platform === "win32") await current.handle.close();
      await rename(partial, path);
    } catch (error) {
      await next?.release();
      await rm(partial, { force: true });
      throw new Error(`cannot write ${name}: ${systemReason(error)}`, { cause: error });
    }
    const replaced = current;
    current = next;
    await Promise.all([replaced.release(), flushFolder(dirname(path))]);
  }

  return { name, content, replace, close: () => current.release() };
}
