import { ConfigError, errorMessage } from "../base/errors.ts";
import type { InspectNode } from "../base/inspect.ts";
import { fillZeros, sliceBuffers, totalLength } from "./buffers.ts";
import type { ByteSource } from "./byte-source.ts";
import { after } from "./completion.ts";
import type { Completion, Disk, SectorSize } from "./disk.ts";

/** An image whose bytes are the disk's. A read-only one that ends within a sector is padded with zeros. */
export class RawDisk implements Disk {
  readonly sectorSize: SectorSize;
  readonly sectorCount: number;
  readonly readOnly: boolean;
  readonly needsFlush: boolean;
  // No host that we run on can punch a hole in a file.
  readonly canDiscard = false;
  readonly #source: ByteSource;
  /** Hosts drop the data of a failed flush and report it only once, so no later flush may claim success. */
  #flushFailure: Error | undefined;

  constructor(source: ByteSource, sectorSize: SectorSize = 512) {
    if (source.size === 0) throw new ConfigError(`the disk image ${source.name} is empty`);
    if (source.writable && source.size % sectorSize !== 0) {
      throw new ConfigError(
        `the disk image ${source.name} has ${source.size} bytes, which is not whole ${sectorSize}-byte sectors: ` +
          "pad it, or open it with ,ro or memdiff:",
      );
    }
    this.#source = source;
    this.sectorSize = sectorSize;
    this.sectorCount = Math.ceil(source.size / sectorSize);
    this.readOnly = !source.writable;
    this.needsFlush = source.writable;
  }

  read(sector: number, buffers: readonly Uint8Array[]): Completion {
    const offset = sector * this.sectorSize;
    const stored = this.#source.size - offset;
    const padding = totalLength(buffers) - stored;
    if (padding <= 0) return this.#source.read(offset, buffers);
    fillZeros(sliceBuffers(buffers, stored, padding));
    return this.#source.read(offset, sliceBuffers(buffers, 0, stored));
  }

  write(sector: number, buffers: readonly Uint8Array[], durable = false): Completion {
    const written = this.#source.write(sector * this.sectorSize, buffers);
    return durable ? after(written, () => this.flush()) : written;
  }

  async flush(): Promise<void> {
    try {
      if (this.needsFlush) await this.#source.flush();
    } catch (error) {
      this.#flushFailure ??= new Error(`${this.#source.name} may have lost writes: ${errorMessage(error)}`);
    }
    if (this.#flushFailure) throw this.#flushFailure;
  }

  discard(): never {
    throw new Error("a raw image cannot discard sectors");
  }

  async close(): Promise<void> {
    try {
      await this.flush();
    } finally {
      await this.#source.close();
    }
  }

  inspect(): InspectNode {
    return { kind: "raw", file: this.#source.name, bytes: this.#source.size, error: this.#flushFailure?.message };
  }
}
