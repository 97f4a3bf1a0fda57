import { errorMessage } from "../../base/errors.ts";
import type { InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import { concatBytes } from "../../base/wire.ts";
import { scatter, sliceBuffers, totalLength } from "../buffers.ts";
import { forAll } from "../completion.ts";
import { type Completion, type Disk, type DiskLevel, diskSize, type Extent, type HeldExtent, type SectorSize } from "../disk.ts";
import type { Identity } from "../identity.ts";
import type { FileLayer } from "./file-layer.ts";
import { CHUNK_SIZE } from "./layer.ts";
import { RangeLock } from "./range-lock.ts";

const log = logger("disk");

/** An eviction frees this fraction of the cache at once, because each one costs a flush of the layer. */
const EVICTED_SHARE = 1 / 8;
const CHUNKS_PER_WRITE_BACK = 64;

export interface CachePolicy {
  /** The most that the cache holds, in bytes. */
  readonly limit?: number;
  /** If true, a write completes once it is in the cache, and reaches the base only when it is flushed or evicted. */
  readonly writeBack?: boolean;
}

function chunksOf({ offset, length }: Extent): number[] {
  const first = Math.floor(offset / CHUNK_SIZE);
  return Array.from({ length: Math.ceil((offset + length) / CHUNK_SIZE) - first }, (_, index) => first + index);
}

/**
 * Keeps what is read from a disk, and what is written to it, in a layer. Whatever touches the base holds a lock on
 * its range, so a slow read cannot put old data over a newer write.
 */
export class CacheDisk implements Disk {
  readonly sectorSize: SectorSize;
  readonly readOnly: boolean;
  readonly needsFlush: boolean;
  readonly discardZeroes: boolean;
  readonly base: Disk;
  readonly #layer: FileLayer;
  readonly #limit: number;
  readonly #writeBack: boolean;
  readonly #lock = new RangeLock();
  /** The cached chunks, least recently used first. Kept only if there is a limit. */
  readonly #recent: Set<number>;
  /** Chunks with writes that the base lacks. */
  readonly #dirty = new Set<number>();
  #eviction: Promise<void> | undefined;
  #warned = false;
  readonly #counts = { hits: 0, misses: 0, evictedBytes: 0 };

  constructor(layer: FileLayer, base: Disk, { limit = Infinity, writeBack = false }: CachePolicy = {}) {
    this.sectorSize = base.sectorSize;
    this.readOnly = base.readOnly;
    this.#writeBack = writeBack && !base.readOnly;
    this.needsFlush = base.needsFlush || this.#writeBack;
    this.discardZeroes = base.discardZeroes;
    this.base = base;
    this.#layer = layer;
    this.#limit = limit;
    this.#recent = new Set(limit === Infinity ? [] : layer.chunkIndices());
  }

  get sectorCount(): number {
    return this.base.sectorCount;
  }

  get level(): DiskLevel {
    const { name, size } = this.#layer.file;
    const variant = this.readOnly ? undefined : this.#writeBack ? "write-back" : "write-through";
    return { format: "cache", variant, name, storedBytes: size };
  }

  read(sector: number, buffers: readonly Uint8Array[]): Completion {
    const range = { offset: sector * this.sectorSize, length: totalLength(buffers) };
    if (this.#layer.read(range.offset, buffers).length > 0) return this.#readMissing(range, buffers);
    this.#counts.hits++;
    this.#touch(range);
  }

  async write(sector: number, buffers: readonly Uint8Array[]): Promise<void> {
    // The cache and the base must get the same bytes, whatever the guest does to its pages meanwhile.
    const data = concatBytes(buffers);
    const range = { offset: sector * this.sectorSize, length: data.length };
    await this.#makeRoom(range);
    await this.#lock.run(range.offset, range.length, async () => {
      if (this.#writeBack && this.#keep(range.offset, data)) {
        for (const chunk of chunksOf(range)) this.#dirty.add(chunk);
        return;
      }
      // With write-back, the layer may hold the only copy of earlier writes until this one has succeeded.
      if (!this.#writeBack) this.#layer.forget(range.offset, range.length);
      await this.base.write(sector, [data]);
      if (!this.#keep(range.offset, data)) this.#layer.forget(range.offset, range.length);
    });
  }

  async flush(): Promise<void> {
    await this.#clean([...this.#dirty]);
    await this.base.flush();
  }

  discard(sector: number, count: number): Promise<void> {
    const offset = sector * this.sectorSize;
    const length = count * this.sectorSize;
    return this.#lock.run(offset, length, async () => {
      await this.base.discard(sector, count);
      this.#layer.forget(offset, length);
    });
  }

  async resize(sectorCount: number): Promise<void> {
    await this.flush();
    const size = sectorCount * this.sectorSize;
    this.#layer.forget(size, Math.max(diskSize(this) - size, 0));
    await this.base.resize(sectorCount);
  }

  async extents(offset: number, length: number): Promise<HeldExtent[]> {
    return this.#layer.extents(offset, length);
  }

  identity(): Promise<Identity> {
    return this.base.identity();
  }

  async close(): Promise<void> {
    try {
      await this.flush();
      // The base has every write now, so a failure of the layer loses nothing.
      if (!this.readOnly) await this.#nameBase().catch((error: unknown) => this.#warn(error));
    } finally {
      await this.#layer.close().catch((error: unknown) => this.#warn(error));
      await this.base.close();
    }
  }

  inspect(): InspectNode {
    return {
      ...this.level,
      limit: this.#limit === Infinity ? undefined : this.#limit,
      cachedBytes: this.#layer.allocatedBytes,
      dirtyBytes: this.#dirty.size * CHUNK_SIZE,
      ...this.#counts,
      base: this.base,
    };
  }

  async #readMissing(range: Extent, buffers: readonly Uint8Array[]): Promise<void> {
    this.#counts.misses++;
    await this.#makeRoom(range);
    await this.#lock.run(range.offset, range.length, async () => {
      await forAll(this.#layer.read(range.offset, buffers), async ({ offset, length }) => {
        // Read into a private buffer. If the data went through the guest's pages, the guest could poison the cache.
        const data = new Uint8Array(length);
        await this.base.read(offset / this.sectorSize, [data]);
        scatter(data, sliceBuffers(buffers, offset - range.offset, length));
        this.#keep(offset, data);
      });
    });
  }

  /** Stores data in the cache. Returns false if there was no room, which only makes the disk slower. */
  #keep(offset: number, data: Uint8Array): boolean {
    const range = { offset, length: data.length };
    if (!this.#hasRoom(range)) return false;
    try {
      this.#layer.write(offset, [data]);
    } catch (error) {
      this.#warn(error);
      return false;
    }
    this.#touch(range);
    return true;
  }

  #warn(error: unknown): void {
    if (!this.#warned) log.warn(`the cache is not keeping all that is read: ${errorMessage(error)}`);
    this.#warned = true;
  }

  async #nameBase(): Promise<void> {
    // Flush the content first, because it is trusted as soon as the header names a base.
    await this.#layer.flush();
    this.#layer.configure({ base: await this.base.identity(), sectorCount: this.sectorCount });
  }

  #touch(range: Extent): void {
    if (this.#limit === Infinity) return;
    for (const chunk of chunksOf(range)) {
      this.#recent.delete(chunk);
      this.#recent.add(chunk);
    }
  }

  #hasRoom(range: Extent): boolean {
    if (this.#limit === Infinity) return true;
    const added = chunksOf(range).filter((chunk) => !this.#recent.has(chunk)).length;
    return this.#layer.allocatedBytes + added * CHUNK_SIZE <= this.#limit;
  }

  /** Evicts chunks to make room. The caller must hold no lock, because this locks the chunks that it writes back. */
  async #makeRoom(range: Extent): Promise<void> {
    if (range.length > this.#limit || this.#hasRoom(range)) return;
    const excess = this.#layer.allocatedBytes + range.length + CHUNK_SIZE - this.#limit;
    this.#eviction ??= this.#evict(Math.max(excess, this.#limit * EVICTED_SHARE)).finally(() => {
      this.#eviction = undefined;
    });
    await this.#eviction;
  }

  async #evict(bytes: number): Promise<void> {
    const victims: number[] = [];
    for (const chunk of this.#recent) if (victims.push(chunk) * CHUNK_SIZE >= bytes) break;
    await this.#clean(victims);
    for (const chunk of victims) {
      if (this.#dirty.has(chunk)) continue;
      this.#layer.forget(chunk * CHUNK_SIZE, CHUNK_SIZE);
      this.#recent.delete(chunk);
      this.#counts.evictedBytes += CHUNK_SIZE;
    }
    await this.#layer.flush().catch((error: unknown) => this.#warn(error));
  }

  /** Gives the base the writes that these chunks hold. */
  async #clean(chunks: readonly number[]): Promise<void> {
    const dirty = chunks.filter((chunk) => this.#dirty.has(chunk)).sort((a, b) => a - b);
    for (let first = 0, next = 1; first < dirty.length; first = next++) {
      while (dirty[next] === dirty[next - 1]! + 1 && next - first < CHUNKS_PER_WRITE_BACK) next++;
      const run = dirty.slice(first, next);
      const start = run[0]! * CHUNK_SIZE;
      await this.#lock.run(start, run.length * CHUNK_SIZE, async () => {
        await forAll(this.#layer.extents(start, run.length * CHUNK_SIZE), ({ offset, length }) => {
          const data = new Uint8Array(length);
          this.#layer.read(offset, [data]);
          return this.base.write(offset / this.sectorSize, [data]);
        });
        for (const chunk of run) this.#dirty.delete(chunk);
      });
    }
  }
}
