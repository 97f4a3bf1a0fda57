import type { Guid } from "../base/guid.ts";
import type { InspectNode } from "../base/inspect.ts";
import type { Identity } from "./identity.ts";

/**
 * An operation that is already done returns undefined, so that a disk in memory costs no turn of the event loop. A failure is thrown or
 * rejected, and `await` handles every case.
 */
export type Completion = void | Promise<void>;

export type SectorSize = 512 | 4096;

/** Part of a disk, in bytes. */
export interface Extent {
  offset: number;
  length: number;
}

export interface HeldExtent extends Extent {
  /** The sectors are known to be zeros, and take no room. */
  zero: boolean;
}

export type DiskFormat = "raw" | "iso" | "vhd" | "vhdx" | "qcow2" | "mem" | "memdiff" | "diff" | "cache";

/** What one level of a disk is: an image or a layer. */
export interface DiskLevel {
  readonly format: DiskFormat;
  /** Such as "dynamic" or "version 3". */
  readonly variant?: string;
  /** The name of the image's file, or of the layer. */
  readonly name?: string;
  /** How many bytes the level takes in its file or in memory. */
  readonly storedBytes: number;
  /** True if the level's bytes come over the network. */
  readonly remote?: boolean;
}

/**
 * A block device. Many operations may be in flight, and they may complete in any order.
 *
 * Callers stay within `sectorCount` and do not write to a read-only disk. The buffers of one call add up to
 * whole sectors, but each may have any length. They may be views of guest memory, which can change at any
 * time; a disk lets go of them once the call has completed.
 */
export interface Disk {
  readonly sectorSize: SectorSize;
  readonly sectorCount: number;
  readonly readOnly: boolean;
  /** Whether `flush` does anything. If not, the guest is told that there is no write cache. */
  readonly needsFlush: boolean;
  /** Whether discarded sectors read as zeros. If not, a discard is only a hint. */
  readonly discardZeroes: boolean;
  readonly level: DiskLevel;
  /** The disk that supplies the sectors which this level does not hold. Past its end, or if there is none, they read as zeros. */
  readonly base?: Disk;
  /** The ID that a VHDX stores for its disk. */
  readonly diskId?: Guid;

  read(sector: number, buffers: readonly Uint8Array[]): Completion;
  write(sector: number, buffers: readonly Uint8Array[]): Completion;
  /** Completes once every write that completed before the call would survive a power cut. */
  flush(): Completion;
  discard(sector: number, count: number): Completion;
  /** New sectors are zeros. Call it on a writable disk, when nothing is in flight. */
  resize(sectorCount: number): Completion;
  /** What this level itself holds of a range of bytes, in order. For a `diff:` or `memdiff:`, that is its changes. */
  extents(offset: number, length: number): Promise<HeldExtent[]>;
  /** Identifies the present content of the disk and its bases. Writes that are only in memory are left out. */
  identity(): Promise<Identity>;
  /** Flushes, then frees what the disk and its bases hold. Call it when nothing is in flight. */
  close(): Completion;
  inspect(): InspectNode;
}

export function diskSize(disk: Disk): number {
  return disk.sectorCount * disk.sectorSize;
}

/** The ID of the image that a disk is made from, if that has one. Layers do not change it. */
export function diskIdOf(disk: Disk): Guid | undefined {
  return disk.diskId ?? (disk.base && diskIdOf(disk.base));
}

/** A disk and its bases, from the top down. */
export function levelsOf(disk: Disk): Disk[] {
  return disk.base ? [disk, ...levelsOf(disk.base)] : [disk];
}

/** The level that the guest's writes end up in. A cache only passes them on. */
export function writtenLevel(disk: Disk): Disk {
  return disk.level.format === "cache" ? writtenLevel(disk.base!) : disk;
}
