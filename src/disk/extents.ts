import { fillZeros, sliceBuffers, totalLength } from "./buffers.ts";
import { type Completion, type Disk, diskSize, type Extent, type HeldExtent } from "./disk.ts";

/** Adds an extent that lies after all the others, joined to the last if it can be. */
export function appendExtent(extents: HeldExtent[], offset: number, length: number, zero = false): void {
  if (length <= 0) return;
  const last = extents.at(-1);
  if (last && last.offset + last.length === offset && last.zero === zero) last.length += length;
  else extents.push({ offset, length, zero });
}

/** Reads from a base, which may be missing or end early. */
export function readBase(base: Disk | undefined, offset: number, buffers: readonly Uint8Array[]): Completion {
  const stored = base ? diskSize(base) - offset : 0;
  if (!base || stored <= 0) return fillZeros(buffers);
  const length = totalLength(buffers);
  if (stored < length) fillZeros(sliceBuffers(buffers, stored, length - stored));
  return base.read(offset / base.sectorSize, sliceBuffers(buffers, 0, Math.min(stored, length)));
}

/** The parts of a range that may hold something other than zeros, at any level. */
export async function dataExtents(disk: Disk, offset: number, length: number): Promise<Extent[]> {
  const end = Math.min(offset + length, diskSize(disk));
  if (offset >= end) return [];
  const found: HeldExtent[] = [];
  const held = await disk.extents(offset, end - offset);
  for (const extent of [...held, { offset: end, length: 0, zero: true }]) {
    const below = disk.base ? await dataExtents(disk.base, offset, extent.offset - offset) : [];
    for (const part of below) appendExtent(found, part.offset, part.length);
    if (!extent.zero) appendExtent(found, extent.offset, extent.length);
    offset = extent.offset + extent.length;
  }
  return found;
}
