import type { InspectNode } from "../base/inspect.ts";

/**
 * Nothing if the operation is already done, so that a disk in memory costs no turn of the event loop.
 * A failure is thrown or rejected; `await` handles every case.
 */
export type Completion = void | Promise<void>;

export type SectorSize = 512 | 4096;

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
  /** Whether `discard` may be called. */
  readonly canDiscard: boolean;

  read(sector: number, buffers: readonly Uint8Array[]): Completion;
  /** With `durable`, completes only once these sectors would survive a power cut. */
  write(sector: number, buffers: readonly Uint8Array[], durable?: boolean): Completion;
  /** Completes once every write that completed before the call would survive a power cut. */
  flush(): Completion;
  /** Frees the sectors, which read as zeros from then on. */
  discard(sector: number, count: number): Completion;
  /** Flushes, then frees what the disk holds. Call it when nothing is in flight. */
  close(): Completion;
  inspect(): InspectNode;
}
