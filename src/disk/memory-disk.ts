import type { InspectNode } from "../base/inspect.ts";
import { sliceBuffers } from "./buffers.ts";
import { forAll } from "./completion.ts";
import type { Completion, Disk, SectorSize } from "./disk.ts";
import { MemoryLayer } from "./memory-layer.ts";

/** A disk whose writes stay in memory. Other sectors come from its base, or are zeros if it has none. */
export class MemoryDisk implements Disk {
  readonly sectorSize: SectorSize;
  readonly sectorCount: number;
  readonly readOnly: boolean;
  readonly needsFlush = false;
  readonly canDiscard: boolean;
  readonly #layer = new MemoryLayer();
  readonly #base: Disk | undefined;

  static empty(sectorSize: SectorSize, sectorCount: number, readOnly = false): MemoryDisk {
    return new MemoryDisk({ sectorSize, sectorCount }, undefined, readOnly);
  }

  /** Never writes to `base`, and closes it when it is closed itself. */
  static over(base: Disk): MemoryDisk {
    return new MemoryDisk(base, base, false);
  }

  private constructor(shape: Pick<Disk, "sectorSize" | "sectorCount">, base: Disk | undefined, readOnly: boolean) {
    this.sectorSize = shape.sectorSize;
    this.sectorCount = shape.sectorCount;
    this.readOnly = readOnly;
    this.canDiscard = !readOnly;
    this.#base = base;
    if (!base) this.#layer.zero(0, this.sectorCount * this.sectorSize);
  }

  read(sector: number, buffers: readonly Uint8Array[]): Completion {
    const start = sector * this.sectorSize;
    const absent = this.#layer.read(start, buffers);
    const base = this.#base;
    if (!base || absent.length === 0) return;
    return forAll(absent, ({ offset, length }) =>
      base.read(offset / this.sectorSize, sliceBuffers(buffers, offset - start, length)),
    );
  }

  write(sector: number, buffers: readonly Uint8Array[]): void {
    this.#layer.write(sector * this.sectorSize, buffers);
  }

  flush(): void {}

  discard(sector: number, count: number): void {
    this.#layer.zero(sector * this.sectorSize, count * this.sectorSize);
  }

  close(): Completion {
    this.#layer.free();
    return this.#base?.close();
  }

  inspect(): InspectNode {
    return { kind: this.#base ? "memdiff" : "mem", allocatedBytes: this.#layer.allocatedBytes, base: this.#base };
  }
}
