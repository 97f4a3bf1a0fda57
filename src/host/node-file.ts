import { constants, type FileHandle, open } from "node:fs/promises";
import { getSystemErrorMap } from "node:util";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { sliceBuffers, totalLength } from "../disk/buffers.ts";
import type { ByteSource } from "../disk/byte-source.ts";

/** "no such file or directory", without the code, the call and the path that Node adds. */
export function systemReason(error: unknown): string {
  const { errno = 0 } = error as NodeJS.ErrnoException;
  return getSystemErrorMap().get(errno)?.[1] ?? errorMessage(error);
}

class NodeFile implements ByteSource {
  readonly name: string;
  readonly size: number;
  readonly writable: boolean;
  readonly #handle: FileHandle;

  constructor(handle: FileHandle, name: string, size: number, writable: boolean) {
    this.#handle = handle;
    this.name = name;
    this.size = size;
    this.writable = writable;
  }

  read(offset: number, buffers: readonly Uint8Array[]): Promise<void> {
    return this.#transfer(offset, buffers, async (rest, at) => (await this.#handle.readv(rest, at)).bytesRead);
  }

  write(offset: number, buffers: readonly Uint8Array[]): Promise<void> {
    return this.#transfer(offset, buffers, async (rest, at) => (await this.#handle.writev(rest, at)).bytesWritten);
  }

  async flush(): Promise<void> {
    if (this.writable) await this.#handle.datasync();
  }

  close(): Promise<void> {
    return this.#handle.close();
  }

  /** The system may move fewer bytes than it was asked to. */
  async #transfer(
    offset: number,
    buffers: readonly Uint8Array[],
    step: (rest: readonly Uint8Array[], position: number) => Promise<number>,
  ): Promise<void> {
    const length = totalLength(buffers);
    for (let done = 0; done < length; ) {
      const moved = await step(sliceBuffers(buffers, done, length - done), offset + done);
      if (moved === 0) throw new Error(`${this.name} ends at byte ${offset + done}: it shrank while in use`);
      done += moved;
    }
  }
}

export async function openNodeFile(path: string, writable: boolean): Promise<ByteSource> {
  let handle: FileHandle | undefined;
  try {
    // Without O_NONBLOCK, opening a named pipe would wait for its writer.
    handle = await open(path, (writable ? constants.O_RDWR : constants.O_RDONLY) | constants.O_NONBLOCK);
    const stats = await handle.stat();
    if (!stats.isFile()) throw new Error(stats.isDirectory() ? "it is a folder" : "it is not a regular file");
    return new NodeFile(handle, path, stats.size, writable);
  } catch (error) {
    await handle?.close();
    const purpose = writable ? " for writing" : "";
    throw new ConfigError(`cannot open ${path}${purpose}: ${systemReason(error)}`, { cause: error });
  }
}
