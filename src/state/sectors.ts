// A disk's sectors as records.

import { create } from "@bufbuild/protobuf";
import { checkState } from "../base/saved-state.ts";
import { type Disk, diskSize, type Extent, type HeldExtent } from "../disk/disk.ts";
import type { OverlayDisk } from "../disk/layers/overlay-disk.ts";
import { MAX_DATA, type Packer, unpackData } from "./data.ts";
import { type Sectors, SectorsSchema } from "./snapshot_pb.ts";

const MAX_EXTENTS = 4096;

function dataLength(extents: readonly HeldExtent[]): number {
  return extents.reduce((total, { length, zero }) => (zero ? total : total + length), 0);
}

/** Cuts and groups extents so that each group fits in one record. */
export function* batches(extents: readonly HeldExtent[]): Generator<HeldExtent[]> {
  let batch: HeldExtent[] = [];
  let room = MAX_DATA;
  for (const { zero, ...extent } of extents) {
    let { offset, length } = extent;
    while (length > 0) {
      const part = zero ? length : Math.min(length, room);
      batch.push({ offset, length: part, zero });
      offset += part;
      length -= part;
      if (!zero) room -= part;
      if (room > 0 && batch.length < MAX_EXTENTS) continue;
      yield batch;
      batch = [];
      room = MAX_DATA;
    }
  }
  if (batch.length > 0) yield batch;
}

/** `read` is called for each extent that is not zeros, in order. */
export function sectorsRecord(
  lun: number,
  batch: readonly HeldExtent[],
  pack: Packer,
  read: (offset: number, bytes: Uint8Array) => void,
): Sectors {
  const data = pack(dataLength(batch), (bytes) => {
    let at = 0;
    for (const { offset, length, zero } of batch) if (!zero) read(offset, bytes.subarray(at, (at += length)));
  });
  const extents = batch.map(({ offset, length, zero }) => ({ offset: BigInt(offset), length: BigInt(length), zero }));
  return create(SectorsSchema, { lun, extents, data });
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

  /** Yields records of the pending sectors. The sectors are read only when their record is asked for. */
  *take(pack: Packer): Generator<Sectors> {
    for (const batch of batches(this.#pending.splice(0))) {
      yield sectorsRecord(this.#lun, batch, pack, (offset, bytes) => this.#disk.readHeld(offset, bytes));
    }
  }

  close(): void {
    this.#disk.stopTracking();
  }
}

function extentsOf({ extents }: Sectors): HeldExtent[] {
  return extents.map(({ offset, length, zero }) => ({ offset: Number(offset), length: Number(length), zero }));
}

export function countSectorBytes(sectors: Sectors): number {
  return dataLength(extentsOf(sectors));
}

/** Part of a disk with its content, which is zeros if there are no `bytes`. */
export interface Piece extends Extent {
  bytes?: Uint8Array;
}

/** The bytes are valid until another record is unpacked. */
export function piecesOf(sectors: Sectors, disk: Disk): Piece[] {
  const extents = extentsOf(sectors);
  checkState(
    extents.every((extent) => fits(disk, extent)),
    `the sectors of LUN ${sectors.lun}`,
  );
  const bytes = unpackData(sectors.data, dataLength(extents));
  let at = 0;
  return extents.map(({ offset, length, zero }) => ({ offset, length, bytes: zero ? undefined : bytes.subarray(at, (at += length)) }));
}

export function applySectors(disk: OverlayDisk, sectors: Sectors): void {
  for (const { offset, length, bytes } of piecesOf(sectors, disk)) {
    if (bytes) disk.write(offset / disk.sectorSize, [bytes]);
    else disk.discard(offset / disk.sectorSize, length / disk.sectorSize);
  }
}

function fits(disk: Disk, { offset, length }: HeldExtent): boolean {
  return offset % disk.sectorSize === 0 && length % disk.sectorSize === 0 && offset + length <= diskSize(disk);
}
