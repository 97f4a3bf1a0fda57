import { GiB } from "../base/size.ts";
import { type Disk, type DiskLevel, diskSize, levelsOf } from "./disk.ts";

const DISC_SECTOR_SIZE = 2048;
/** A larger image is not scanned, because that would read too much of its tables just to draw a picture. */
const MAX_SCANNED_SIZE = 128 * GiB;

export interface DiskDescription {
  /** The size in bytes, as a guest sees it. */
  size: number;
  sectorSize: number;
  /** The layers, the image and its parents, from the top down. */
  levels: DiskLevel[];
}

export function describeDisk(disk: Disk, asDisc: boolean): DiskDescription {
  return {
    size: diskSize(disk),
    sectorSize: asDisc ? DISC_SECTOR_SIZE : disk.sectorSize,
    levels: levelsOf(disk).map(({ level }) => level),
  };
}

/** A read-only image never changes what it holds, so it is scanned once. */
const imageCoverage = new WeakMap<Disk, { key: string; cells: Promise<number[]> }>();

async function scan(level: Disk, size: number, cellCount: number): Promise<number[]> {
  const cells = Array.from({ length: cellCount }, () => 0);
  const cellSize = size / cellCount;
  const end = Math.min(diskSize(level), size);
  const unknown = level.level.remote || (isImage(level) && end > MAX_SCANNED_SIZE);
  for (const { offset, length } of unknown ? [{ offset: 0, length: end }] : await level.extents(0, end)) {
    const limit = Math.min(Math.ceil((offset + length) / cellSize), cellCount);
    for (let cell = Math.floor(offset / cellSize); cell < limit; cell++) {
      const overlap = Math.min(offset + length, (cell + 1) * cellSize) - Math.max(offset, cell * cellSize);
      cells[cell] = Math.min(cells[cell]! + overlap / cellSize, 1);
    }
  }
  return cells;
}

function isImage({ level }: Disk): boolean {
  return !["mem", "memdiff", "diff", "cache"].includes(level.format);
}

/**
 * Cuts a disk into equal cells, and gives for each of its levels the share of each cell that it holds. An image on
 * a server, or a very large one, counts as holding everything.
 */
export function coverage(disk: Disk, cellCount: number): Promise<number[][]> {
  const size = diskSize(disk);
  const key = `${size}/${cellCount}`;
  const cellsOf = (level: Disk): Promise<number[]> => {
    const known = imageCoverage.get(level);
    const cells = known?.key === key ? known.cells : scan(level, size, cellCount);
    if (isImage(level) && level.readOnly) imageCoverage.set(level, { key, cells });
    return cells;
  };
  return Promise.all(levelsOf(disk).map(cellsOf));
}
