import { existsSync, fstatSync, ftruncateSync, readFileSync, readSync, readvSync, type Stats, writevSync } from "node:fs";
import { constants, open, realpath } from "node:fs/promises";
import { dirname } from "node:path";
import { getSystemErrorMap } from "node:util";
import { ConfigError, errorMessage } from "../base/errors.ts";
import { sliceBuffers, totalLength } from "../disk/buffers.ts";
import { type LayerFile, modifiedStamp, type OpenOptions } from "../disk/byte-source.ts";
import type { SectorSize } from "../disk/disk.ts";
import { type LockedFile, type LockRequest, openLocked } from "./locked-file.ts";

const SECTOR_SIZE = 512;

/** "no such file or directory", without the code, the call and the path that Node adds. */
export function systemReason(error: unknown): string {
  const { errno = 0 } = error as NodeJS.ErrnoException;
  return getSystemErrorMap().get(errno)?.[1] ?? errorMessage(error);
}

/** The size of a file or of a block device. Node cannot ask a device for that, so this searches for the sector where reads end. */
export function sizeOfOpen(descriptor: number): number {
  const stats = fstatSync(descriptor);
  if (!stats.isBlockDevice()) return stats.size;
  const sector = new Uint8Array(SECTOR_SIZE);
  const hasSectors = (count: number): boolean => {
    try {
      return readSync(descriptor, sector, 0, SECTOR_SIZE, (count - 1) * SECTOR_SIZE) > 0;
    } catch (error) {
      // A bad sector is still a sector.
      if ((error as NodeJS.ErrnoException).code === "EIO") return true;
      throw error;
    }
  };
  let count = 0;
  for (let step = 2 ** 42; step >= 1; step /= 2) if (hasSectors(count + step)) count += step;
  return count * SECTOR_SIZE;
}

/** Reads a block device's sector size, which only Linux reports. A partition has the sectors of the disk that it is on. */
function sectorSizeOf(device: bigint): SectorSize | undefined {
  const major = ((device >> 8n) & 0xfffn) | ((device >> 32n) & ~0xfffn);
  const minor = (device & 0xffn) | ((device >> 12n) & 0xffff_ff00n);
  const file = ["queue", "../queue"].map((queue) => `/sys/dev/block/${major}:${minor}/${queue}/logical_block_size`).find(existsSync);
  return file && Number(readFileSync(file, "utf8")) === 4096 ? 4096 : undefined;
}

/**
 * Reads and writes are synchronous. They mostly meet the system's cache, where they take a few microseconds, and a
 * trip through Node's thread pool takes tens.
 */
class NodeFile implements LayerFile {
  readonly name: string;
  size: number;
  readonly writable: boolean;
  readonly sectorSize: SectorSize | undefined;
  readonly #file: LockedFile;
  readonly #atOpen: Stats;
  readonly #isDevice: boolean;
  #closing: Promise<void> | undefined;
  /** True once someone else has cut the file short. Later writes cannot bring the lost data back. */
  #cut = false;

  constructor(file: LockedFile, name: string, writable: boolean) {
    this.#file = file;
    this.#atOpen = fstatSync(file.descriptor);
    this.#isDevice = this.#atOpen.isBlockDevice();
    this.name = name;
    this.size = sizeOfOpen(file.descriptor);
    this.writable = writable;
    this.sectorSize = this.#isDevice ? sectorSizeOf(file.stats.rdev) : undefined;
  }

  get stamp(): string {
    return modifiedStamp(fstatSync(this.#file.descriptor).mtimeMs);
  }

  read(offset: number, buffers: readonly Uint8Array[]): undefined {
    this.#transfer("read", offset, buffers, readvSync);
    // A device is not checked, because udev touches its node even when its content has not changed.
    if (this.writable || this.#isDevice) return;
    const { size, mtimeMs } = fstatSync(this.#file.descriptor);
    if (size !== this.size || mtimeMs !== this.#atOpen.mtimeMs) throw new Error(`${this.name} changed while in use`);
  }

  write(offset: number, buffers: readonly Uint8Array[]): undefined {
    this.#checkWhole();
    this.size = Math.max(this.size, this.#transfer("write", offset, buffers, writevSync));
  }

  truncate(size: number): undefined {
    try {
      if (this.#isDevice) throw new Error("it is a block device");
      this.#checkWhole();
      ftruncateSync(this.#file.descriptor, size);
    } catch (error) {
      throw new Error(`cannot resize ${this.name}: ${systemReason(error)}`, { cause: error });
    }
    this.size = size;
  }

  async flush(): Promise<void> {
    if (!this.writable) return;
    await this.#file.flush().catch((error: unknown) => {
      throw new Error(`cannot flush ${this.name}: ${systemReason(error)}`, { cause: error });
    });
    this.checkKept();
  }

  checkKept(): void {
    // A file that has only been renamed still has its link.
    if (this.writable && this.#checkWhole()?.nlink === 0) throw new Error(`${this.name} was deleted or replaced while in use`);
  }

  makePrivate(): void {
    if (this.writable) this.#file.makePrivate();
  }

  close(): Promise<void> {
    return (this.#closing ??= this.#checkAndClose());
  }

  realPathOf(path: string): Promise<string | undefined> {
    return realpath(path).catch(() => undefined);
  }

  async #checkAndClose(): Promise<void> {
    try {
      this.checkKept();
    } finally {
      await this.#file.close();
    }
  }

  #checkWhole(): Stats | undefined {
    if (this.#isDevice) return undefined;
    const stats = fstatSync(this.#file.descriptor);
    this.#cut ||= stats.size < this.size;
    if (this.#cut) throw new Error(`${this.name} was cut short while in use`);
    return stats;
  }

  /** Reads or writes all the buffers, repeating a call that moves too few bytes. Returns the offset at which the transfer ended. */
  #transfer(verb: string, offset: number, buffers: readonly Uint8Array[], move: typeof readvSync): number {
    const length = totalLength(buffers);
    try {
      for (let done = 0; done < length;) {
        const moved = move(this.#file.descriptor, sliceBuffers(buffers, done, length - done), offset + done);
        if (moved === 0) throw new Error(`it shrank to ${offset + done} bytes while in use`);
        done += moved;
      }
    } catch (error) {
      throw new Error(`cannot ${verb} ${this.name}: ${systemReason(error)}`, { cause: error });
    }
    return offset + length;
  }
}

async function openAs(path: string, request: LockRequest): Promise<LayerFile> {
  const { role, writable, create } = request;
  let file: LockedFile | undefined;
  try {
    file = await openLocked(path, request);
    if (create && file.stats.size === 0n) await flushFolder(dirname(file.place.real));
    return new NodeFile(file, path, writable);
  } catch (error) {
    await file?.close();
    const what = `${role === "layer" ? "the layer " : ""}${path}${writable ? " for writing" : ""}`;
    throw new ConfigError(`cannot open ${what}: ${systemReason(error)}`, { cause: error });
  }
}

/** Makes a new file's name survive a power cut, on the systems that can open a folder. */
export async function flushFolder(path: string): Promise<void> {
  const folder = await open(path, constants.O_RDONLY | constants.O_DIRECTORY).catch(() => undefined);
  await folder?.sync().catch(() => undefined);
  await folder?.close();
}

export function openNodeFile(path: string, { writable, unlocked }: OpenOptions): Promise<LayerFile> {
  return openAs(path, { role: "image", writable, unlocked: unlocked && !writable });
}

export function openNodeLayer(path: string, { writable }: { writable: boolean }): Promise<LayerFile> {
  return openAs(path, { role: "layer", writable, create: writable });
}
