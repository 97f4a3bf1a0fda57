export interface BadSectors {
  /** The first bad sector, counted in the drive's own sectors. */
  sector: number;
  count: number;
  /** Which accesses fail. By default, both reads and writes do. */
  on?: "read" | "write";
}

/** Misbehaviour for testing drivers. */
export interface DiskFaults {
  /** Every read, write and flush waits this long first. */
  latencyMs?: number;
  /** Reads or writes that touch these fail with a medium error. */
  errors?: readonly BadSectors[];
  /** This many reads or writes are carried out but not answered, until a reset, an NVMe abort, or until the faults are set again. */
  dropCompletions?: number;
}

/** What a command does to the medium. Faults leave other commands alone. */
export type Access = "read" | "write" | "flush";

export interface Sectors {
  readonly sector: number;
  readonly count: number;
}

/** The first sector of a range at which an access fails, if it does. */
export function firstBadSector({ sector, count }: Sectors, access: "read" | "write", errors: readonly BadSectors[]): number | undefined {
  let first = Infinity;
  for (const bad of errors) {
    const start = Math.max(bad.sector, sector);
    const overlaps = start < Math.min(bad.sector + bad.count, sector + count);
    if (overlaps && (bad.on ?? access) === access) first = Math.min(first, start);
  }
  return first === Infinity ? undefined : first;
}
