// A layer's changed sectors as records.

import { create } from "@bufbuild/protobuf";
import { checkState } from "../base/saved-state.ts";
import { type Disk, diskSize, type HeldExtent } from "../disk/disk.ts";
import type { OverlayDisk } from "../disk/layers/overlay-disk.ts";
import { MAX_DATA, type Packer, unpackData } from "./data.ts";
import { type Sectors, SectorsSchema } from "./snapshot_pb.ts";

const MAX_EXTENTS = 4096;

function dataLength(extents: readonly HeldExtent[]): number {
  return extents.reduce((total, { length, zero }) => (zero ? total : total + length), 0);
}

/** The sectors that a copy of a layer lacks: at first all that it holds, and later those that have changed. */
export class SectorTracker {
  readonly #lun: number;
  readonly #disk: OverlayDisk;
  #pending: HeldExtent[] = [];

  constructor(lun: number, disk: OverlayDisk) {
    this.#lun = lun;
    this.#disk = disk;
  }

  get pendingBytes(): number {
    return dataLength(this.#pending);
  }

  collect(): void {
    this.#pending = this.#pending.concat(this.#disk.takeChanges());
  }

  /** Reads each record's sectors as it is asked for. */
  *take(pack: Packer): Generator<Sectors> {
    let batch: HeldExtent[] = [];
    let room = MAX_DATA;
    for (const { zero, ...extent } of this.#pending.splice(0)) {
      let { offset, length } = extent;
      while (length > 0) {
        const part = zero ? length : Math.min(length, room);
        batch.push({ offset, length: part, zero });
        offset += part;
        length -= part;
        if (!zero) room -= part;
        if (room > 0 && batch.length < MAX_EXTENTS) continue;
        yield this.#record(batch, pack);
        batch = [];
        room = MAX_DATA;
      }
    }
    if (batch.length > 0) yield this.#record(batch, pack);
  }

  close(): void {
    this.#disk.stopTracking();
  }

  #record(batch: readonly HeldExtent[], pack: Packer): Sectors {
    const data = pack(dataLength(batch), (bytes) => {
      let at = 0;
      for (const { offset, length, zero } of batch) if (!zero) this.#disk.readHeld(offset, bytes.subarray(at, (at += length)));
    });
    const extents = batch.map(({ offset, length, zero }) => ({ offset: BigInt(offset), length: BigInt(length), zero }));
    return create(SectorsSchema, { lun: this.#lun, extents, data });
  }
}

function extentsOf({ extents }: Sectors): HeldExtent[] {
  return extents.map(({ offset, length, zero }) => ({ offset: Number(offset), length: Number(length), zero }));
}

export function countSectorBytes(sectors: Sectors): number {
  return dataLength(extentsOf(sectors));
}

export function applySectors(disk: OverlayDisk, sectors: Sectors): void {
  const extents = extentsOf(sectors);
  checkState(extents.every((extent) => fits(disk, extent)), `the sectors of LUN ${sectors.lun}`);
  const bytes = unpackData(sectors.data, dataLength(extents));
  let at = 0;
  for (const { offset, length, zero } of extents) {
    if (zero) disk.discard(offset / disk.sectorSize, length / disk.sectorSize);
    else disk.write(offset / disk.sectorSize, [bytes.subarray(at, (at += length))]);
  }
}

function fits(disk: Disk, { offset, length }: HeldExtent): boolean {
  return offset % disk.sectorSize === 0 && length % disk.sectorSize === 0 && offset + length <= diskSize(disk);
}
