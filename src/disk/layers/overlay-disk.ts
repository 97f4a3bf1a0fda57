import type { InspectNode } from "../../base/inspect.ts";
import { sliceBuffers, totalLength } from "../buffers.ts";
import { forAll } from "../completion.ts";
import { type Completion, type Disk, type DiskLevel, diskSize, type HeldExtent, type SectorSize } from "../disk.ts";
import { appendExtent, readBase } from "../extents.ts";
import { EMPTY_DISK, type Identity } from "../identity.ts";
import { FileLayer } from "./file-layer.ts";
import type { Layer } from "./layer.ts";
import { MemoryLayer } from "./memory-layer.ts";
import { RangeSet } from "./range-set.ts";

interface Shape {
  readonly sectorSize: SectorSize;
  readonly sectorCount: number;
}

/** A disk whose writes go to a layer. It never writes to its base. */
export class OverlayDisk implements Disk {
  readonly sectorSize: SectorSize;
  sectorCount: number;
  readonly readOnly: boolean;
  readonly needsFlush: boolean;
  readonly discardZeroes = true;
  readonly base: Disk | undefined;
  readonly #layer: Layer;
  /** While changes are tracked, the bytes written or discarded since they were last taken. */
  #changed: RangeSet | undefined;

  /** Makes a `mem:` disk. */
  static empty(sectorSize: SectorSize, sectorCount: number, readOnly = false): OverlayDisk {
    return new OverlayDisk({ sectorSize, sectorCount }, new MemoryLayer(), undefined, readOnly);
  }

  /** Makes a `memdiff:` layer over `base`. */
  static inMemory(base: Disk): OverlayDisk {
    return new OverlayDisk(base, new MemoryLayer(), base, false);
  }

  /** Makes a `diff:` layer over `base`. */
  static persistent(layer: FileLayer, base: Disk): OverlayDisk {
    return new OverlayDisk(layer.header, layer, base, !layer.file.writable);
  }

  private constructor(shape: Shape, layer: Layer, base: Disk | undefined, readOnly: boolean) {
    this.sectorSize = shape.sectorSize;
    this.sectorCount = shape.sectorCount;
    this.readOnly = readOnly;
    this.needsFlush = layer.persistent && !readOnly;
    this.base = base;
    this.#layer = layer;
  }

  get level(): DiskLevel {
    const layer = this.#layer;
    if (layer instanceof FileLayer) return { format: "diff", name: layer.file.name, storedBytes: layer.file.size };
    return { format: this.base ? "memdiff" : "mem", storedBytes: layer.allocatedBytes };
  }

  /** Tells a persistent layer from an earlier one of the same name. It is empty if the layer has no ID. */
  get layerId(): string | undefined {
    return this.#layer instanceof FileLayer ? (this.#layer.header.id ?? "") : undefined;
  }

  /** The SMBIOS UUID of the machine that a persistent layer belongs to. */
  get machineUuid(): string | undefined {
    return this.#layer instanceof FileLayer ? this.#layer.header.machine : undefined;
  }

  async recordMachineUuid(machine: string): Promise<void> {
    if (this.#layer instanceof FileLayer) this.#layer.configure({ machine });
    await this.flush();
  }

  read(sector: number, buffers: readonly Uint8Array[]): Completion {
    const start = sector * this.sectorSize;
    return forAll(this.#layer.read(start, buffers), ({ offset, length }) =>
      readBase(this.base, offset, sliceBuffers(buffers, offset - start, length)),
    );
  }

  write(sector: number, buffers: readonly Uint8Array[]): void {
    this.#changed?.add(sector * this.sectorSize, sector * this.sectorSize + totalLength(buffers));
    this.#layer.write(sector * this.sectorSize, buffers);
  }

  flush(): Completion {
    return this.#layer.flush();
  }

  discard(sector: number, count: number): void {
    this.#changed?.add(sector * this.sectorSize, (sector + count) * this.sectorSize);
    if (this.base) this.#layer.zero(sector * this.sectorSize, count * this.sectorSize);
    else this.#layer.forget(sector * this.sectorSize, count * this.sectorSize);
  }

  async resize(sectorCount: number): Promise<void> {
    // What is cut off must not come back if the disk grows again.
    if (sectorCount < this.sectorCount) this.discard(sectorCount, this.sectorCount - sectorCount);
    if (this.#layer instanceof FileLayer) this.#layer.configure({ sectorCount });
    await this.flush();
    this.sectorCount = sectorCount;
  }

  async extents(offset: number, length: number): Promise<HeldExtent[]> {
    return this.#layer.extents(offset, length);
  }

  /** The first call gives all that the layer holds. Each later one gives what has changed since the call before. */
  takeChanges(): HeldExtent[] {
    const changed = this.#changed;
    this.#changed = new RangeSet();
    if (!changed) return this.#layer.extents(0, diskSize(this));
    const extents: HeldExtent[] = [];
    for (const [start, end] of changed.ranges()) {
      let at = start;
      // A layer without a base forgets what it discards, so the gaps between its extents are reported as zeros.
      for (const { offset, length, zero } of this.#layer.extents(start, end - start)) {
        appendExtent(extents, at, offset - at, true);
        appendExtent(extents, offset, length, zero);
        at = offset + length;
      }
      appendExtent(extents, at, end - at, true);
    }
    return extents;
  }

  stopTracking(): void {
    this.#changed = undefined;
  }

  /** Reads bytes that the layer itself holds, which can be done synchronously. */
  readHeld(offset: number, bytes: Uint8Array): void {
    this.#layer.read(offset, [bytes]);
  }

  async identity(): Promise<Identity> {
    const size = diskSize(this);
    if (!this.base) return [{ name: EMPTY_DISK, size, sample: "zeros" }];
    const below = await this.base.identity();
    if (!(this.#layer instanceof FileLayer)) return below;
    return [{ name: this.#layer.file.name.slice(-100), size, sample: this.#layer.sealGeneration() }, ...below];
  }

  async close(): Promise<void> {
    try {
      await this.#layer.close();
    } finally {
      await this.base?.close();
    }
  }

  inspect(): InspectNode {
    return { ...this.level, base: this.base };
  }
}
