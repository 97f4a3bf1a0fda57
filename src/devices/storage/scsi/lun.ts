import type { Access, Sectors } from "../faults.ts";
import { Gate } from "../gate.ts";
import { CheckCondition, type ScsiCommand } from "./command.ts";
import type { LogicalUnit } from "./logical-unit.ts";
import { Opcode, sectorsOf, Sense } from "./protocol.ts";

const READS = [Opcode.READ_6, Opcode.READ_10, Opcode.READ_12, Opcode.READ_16];
const VERIFIES = [Opcode.VERIFY_10, Opcode.VERIFY_12, Opcode.VERIFY_16];
const WRITES = [Opcode.WRITE_6, Opcode.WRITE_10, Opcode.WRITE_12, Opcode.WRITE_16];
const VERIFIED_WRITES = [Opcode.WRITE_AND_VERIFY_10, Opcode.WRITE_AND_VERIFY_12, Opcode.WRITE_AND_VERIFY_16];

const ACCESSES = new Map<number, Access>([
  ...[...READS, ...VERIFIES].map((opcode) => [opcode, "read"] as const),
  ...[...WRITES, ...VERIFIED_WRITES, Opcode.WRITE_SAME_10, Opcode.WRITE_SAME_16].map((opcode) => [opcode, "write"] as const),
  [Opcode.SYNCHRONIZE_CACHE_10, "flush"],
  [Opcode.SYNCHRONIZE_CACHE_16, "flush"],
]);

/** The gate before a SCSI logical unit. */
export class Lun<Unit extends LogicalUnit = LogicalUnit> extends Gate<ScsiCommand, Unit> {
  protected accessOf({ cdb }: ScsiCommand): Access | undefined {
    return ACCESSES.get(cdb[0]!);
  }

  protected sectorsOf({ cdb }: ScsiCommand): Sectors {
    return sectorsOf(cdb);
  }

  protected refusal(reason: "removed" | "aborted"): Error {
    return new CheckCondition(reason === "removed" ? Sense.LUN_NOT_SUPPORTED : Sense.ABORTED);
  }

  protected mediumError(access: "read" | "write", sector: number): Error {
    return new CheckCondition(access === "read" ? Sense.UNRECOVERED_READ_ERROR : Sense.WRITE_ERROR, sector);
  }
}
