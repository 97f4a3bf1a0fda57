import { CheckCondition } from "./command.ts";
import { Opcode, sectorsOf, Sense } from "./protocol.ts";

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
  /** This many reads or writes are carried out but not answered, until a reset or until the faults are set again. */
  dropCompletions?: number;
}

const READS = [Opcode.READ_6, Opcode.READ_10, Opcode.READ_12, Opcode.READ_16];
const VERIFIES = [Opcode.VERIFY_10, Opcode.VERIFY_12, Opcode.VERIFY_16];
const WRITES = [Opcode.WRITE_6, Opcode.WRITE_10, Opcode.WRITE_12, Opcode.WRITE_16];
const VERIFIED_WRITES = [Opcode.WRITE_AND_VERIFY_10, Opcode.WRITE_AND_VERIFY_12, Opcode.WRITE_AND_VERIFY_16];

const ACCESSES = new Map<number, "read" | "write" | "flush">([
  ...[...READS, ...VERIFIES].map((opcode) => [opcode, "read"] as const),
  ...[...WRITES, ...VERIFIED_WRITES, Opcode.WRITE_SAME_10, Opcode.WRITE_SAME_16].map((opcode) => [opcode, "write"] as const),
  [Opcode.SYNCHRONIZE_CACHE_10, "flush"],
  [Opcode.SYNCHRONIZE_CACHE_16, "flush"],
]);

/** What a command does to the medium. Faults leave other commands alone. */
export function accessOf(cdb: Uint8Array): "read" | "write" | "flush" | undefined {
  return ACCESSES.get(cdb[0]!);
}

export function checkBadSectors(cdb: Uint8Array, access: "read" | "write", errors: readonly BadSectors[]): void {
  const { sector, count } = sectorsOf(cdb);
  let first = Infinity;
  for (const bad of errors) {
    const start = Math.max(bad.sector, sector);
    const overlaps = start < Math.min(bad.sector + bad.count, sector + count);
    if (overlaps && (bad.on ?? access) === access) first = Math.min(first, start);
  }
  if (first === Infinity) return;
  throw new CheckCondition(access === "read" ? Sense.UNRECOVERED_READ_ERROR : Sense.WRITE_ERROR, first);
}
