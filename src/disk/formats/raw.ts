import { ConfigError, errorMessage } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { concatBytes } from "../../base/wire.ts";
import { fillZeros, sliceBuffers, totalLength } from "../buffers.ts";
import type { ByteSource } from "../byte-source.ts";
import type { Completion, Disk, DiskLevel, HeldExtent, SectorSize } from "../disk.ts";
import { identifyFile } from "../identify-file.ts";
import type { Identity } from "../identity.ts";
import { matchSignature, PROBE_SIZE } from "./detect.ts";
import { checkWholeSectors } from "./mapped-disk.ts";

/** An image whose first `size` bytes are the disk's. A read-only one that ends within a sector is padded. */
export abstract class FlatDisk implements Disk {
  readonly sectorSize: SectorSize;
  readonly readOnly: boolean;
  readonly needsFlush: boolean;
  readonly discardZeroes = false;
  abstract readonly level: DiskLevel;
  protected readonly source: ByteSource;
  protected size: number;
  /** Hosts drop the data of a failed flush and report it only once, so no later flush may claim success. */
  #flushFailure: Error | undefined;

  constructor(source: ByteSource, size: number, sectorSize: SectorSize) {
    if (size === 0) throw new ConfigError(`the disk image ${source.name} is empty`);
    if (source.writable) checkWholeSectors(source, size, sectorSize);
    this.source = source;
    this.size = size;
    this.sectorSize = sectorSize;
    this.readOnly = !source.writable;
    this.needsFlush = source.writable;
  }

  get sectorCount(): number {
    return Math.ceil(this.size / this.sectorSize);
  }

  read(sector: number, buffers: readonly Uint8Array[]): Completion {
    const offset = sector * this.sectorSize;
    const stored = this.size - offset;
    const padding = totalLength(buffers) - stored;
    if (padding <= 0) return this.source.read(offset, buffers);
    fillZeros(sliceBuffers(buffers, stored, padding));
    return this.source.read(offset, sliceBuffers(buffers, 0, stored));
  }

  write(sector: number, buffers: readonly Uint8Array[]): Completion {
    return this.source.write(sector * this.sectorSize, buffers);
  }

  async flush(): Promise<void> {
    try {
      if (this.needsFlush) await this.source.flush();
    } catch (error) {
      this.#flushFailure ??= new Error(`${this.source.name} may have lost writes: ${errorMessage(error)}`);
    }
    if (this.#flushFailure) throw this.#flushFailure;
  }

  /** Discarding does nothing, because no host that we run on can punch a hole in a file. */
  discard(): void {}

  abstract resize(sectorCount: number): Completion;

  async extents(offset: number, length: number): Promise<HeldExtent[]> {
    return [{ offset, length, zero: false }];
  }

  async identity(): Promise<Identity> {
    return [await identifyFile(this.source)];
  }

  async close(): Promise<void> {
    try {
      await this.flush();
    } finally {
      await this.source.close();
    }
  }

  inspect(): InspectNode {
    return { ...this.level, error: this.#flushFailure?.message };
  }
}

const NOTHING = new Uint8Array(0);

export class RawDisk extends FlatDisk {
  readonly #format: "raw" | "iso";
  readonly #detected: boolean;

  /** `detected` is the format that the content showed, unless the user said that it is raw. */
  constructor(source: ByteSource, sectorSize: SectorSize = 512, detected?: "raw" | "iso") {
    super(source, source.size, sectorSize);
    this.#format = detected ?? "raw";
    this.#detected = detected !== undefined;
  }

  get level(): DiskLevel {
    const { name, size, remote } = this.source;
    return { format: this.#format, name, storedBytes: size, remote };
  }

  override write(sector: number, buffers: readonly Uint8Array[]): Completion {
    const isLast = sector * this.sectorSize + totalLength(buffers) === this.size;
    if (!this.#detected || (sector > 0 && !isLast)) return super.write(sector, buffers);
    // A guest must not give a raw file an image's header. The header could name any file as a parent, for the guest to read at its next
    // start.
    const data = concatBytes(buffers);
    const head = sector === 0 ? data.subarray(0, PROBE_SIZE) : NOTHING;
    const format = matchSignature(head, isLast ? data.subarray(-PROBE_SIZE) : NOTHING);
    if (format === "qcow2" || format === "vhd" || format === "vhdx") {
      const { name } = this.source;
      throw new Error(`the write would make ${name} look like a ${format} image: open it as raw:${name} to allow that`);
    }
    return super.write(sector, [data]);
  }

  async resize(sectorCount: number): Promise<void> {
    await this.source.truncate(sectorCount * this.sectorSize);
    this.size = this.source.size;
    await this.flush();
  }
}
