import { fstatSync, ftruncateSync, readvSync, writevSync } from "node:fs";
import { constants, type FileHandle, open, realpath } from "node:fs/promises";
import { dirname } from "node:path";
import { getSystemErrorMap } from "node:util";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { sliceBuffers, totalLength } from "../disk/buffers.ts";
import { type LayerFile, modifiedStamp } from "../disk/byte-source.ts";
import { lockFile, type Unlock } from "./file-lock.ts";

/** "no such file or directory", without the code, the call and the path that Node adds. */
export function systemReason(error: unknown): string {
  const { errno = 0 } = error as NodeJS.ErrnoException;
  return getSystemErrorMap().get(errno)?.[1] ?? errorMessage(error);
}

/**
 * Reads and writes are synchronous. They mostly meet the system's cache, where they take a few microseconds, and a
 * trip through Node's thread pool takes tens.
 */
class NodeFile implements LayerFile {
  readonly name: string;
  size: number;
  readonly writable: boolean;
  readonly #handle: FileHandle;
  readonly #unlock: Unlock | undefined;
  readonly #modifiedAtOpen: number;

  constructor(handle: FileHandle, name: string, writable: boolean, unlock?: Unlock) {
    const { size, mtimeMs } = fstatSync(handle.fd);
    this.#handle = handle;
    this.name = name;
    this.size = size;
    this.writable = writable;
    this.#unlock = unlock;
    this.#modifiedAtOpen = mtimeMs;
  }

  get stamp(): string {
    return modifiedStamp(fstatSync(this.#handle.fd).mtimeMs);
  }

  read(offset: number, buffers: readonly Uint8Array[]): undefined {
    this.#transfer("read", offset, buffers, readvSync);
    if (this.writable) return;
    const { size, mtimeMs } = fstatSync(this.#handle.fd);
    if (size !== this.size || mtimeMs !== this.#modifiedAtOpen) throw new Error(`${this.name} changed while in use`);
  }

  write(offset: number, buffers: readonly Uint8Array[]): undefined {
    this.size = Math.max(this.size, this.#transfer("write", offset, buffers, writevSync));
  }

  truncate(size: number): undefined {
    try {
      ftruncateSync(this.#handle.fd, size);
    } catch (error) {
      throw new Error(`cannot resize ${this.name}: ${systemReason(error)}`, { cause: error });
    }
    this.size = size;
  }

  async flush(): Promise<void> {
    if (this.writable) await this.#handle.datasync();
  }

  async close(): Promise<void> {
    // The lock goes first: once the file is closed, a new one may get its inode.
    await this.#unlock?.();
    await this.#handle.close();
  }

  realPathOf(path: string): Promise<string | undefined> {
    return realpath(path).catch(() => undefined);
  }

  /** The system may move fewer bytes than it was asked to. Returns where the transfer ended. */
  #transfer(verb: string, offset: number, buffers: readonly Uint8Array[], move: typeof readvSync): number {
    const length = totalLength(buffers);
    try {
      for (let done = 0; done < length; ) {
        const moved = move(this.#handle.fd, sliceBuffers(buffers, done, length - done), offset + done);
        if (moved === 0) throw new Error(`it shrank to ${offset + done} bytes while in use`);
        done += moved;
      }
    } catch (error) {
      throw new Error(`cannot ${verb} ${this.name}: ${systemReason(error)}`, { cause: error });
    }
    return offset + length;
  }
}

async function openLocked(path: string, writable: boolean, isLayer: boolean): Promise<LayerFile> {
  let handle: FileHandle | undefined;
  try {
    const access = writable ? constants.O_RDWR | (isLayer ? constants.O_CREAT : 0) : constants.O_RDONLY;
    // Without O_NONBLOCK, opening a named pipe would wait for its writer.
    handle = await open(path, access | constants.O_NONBLOCK);
    const stats = await handle.stat({ bigint: true });
    if (!stats.isFile()) throw new Error(stats.isDirectory() ? "it is a folder" : "it is not a regular file");
    // Any number of machines may share a base. If it is changed all the same, their reads fail.
    if (!writable && !isLayer) return new NodeFile(handle, path, false);
    if (writable && isLayer && stats.size === 0n) await flushFolder(dirname(path));
    const unlock = await lockFile(path, stats, writable);
    if (!unlock) throw new Error("it is in use by another disk or machine");
    return new NodeFile(handle, path, writable, unlock);
  } catch (error) {
    await handle?.close();
    const what = `${isLayer ? "the layer " : ""}${path}${writable ? " for writing" : ""}`;
    throw new ConfigError(`cannot open ${what}: ${systemReason(error)}`, { cause: error });
  }
}

/** Makes a new file's name survive a power cut, on the systems that can open a folder. */
export async function flushFolder(path: string): Promise<void> {
  const folder = await open(path).catch(() => undefined);
  await folder?.sync().catch(() => undefined);
  await folder?.close();
}

export function openNodeFile(path: string, writable: boolean): Promise<LayerFile> {
  return openLocked(path, writable, false);
}

export function openNodeLayer(path: string, { writable }: { writable: boolean }): Promise<LayerFile> {
  return openLocked(path, writable, true);
}
