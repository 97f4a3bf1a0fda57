import { CheckCondition, reply, type ScsiCommand, type Transferred } from "./command.ts";
import { standardInquiryData } from "./inquiry.ts";
import type { Lun } from "./lun.ts";
import { cdbLength, descriptorSenseData, fixedSenseData, getField, Opcode, Peripheral, Sense, setField } from "./protocol.ts";

const SelectReport = { WELL_KNOWN: 1, ALL: 2 } as const;

/** Routes a command to its logical unit. The target itself answers commands that concern no unit, or a unit that is missing. */
export function executeOnTarget(units: ReadonlyMap<number, Lun>, lun: number, command: ScsiCommand): Transferred {
  const unit = units.get(lun);
  const opcode = command.cdb[0] ?? 0xff;
  const length = cdbLength(opcode);
  if (length === 0) throw new CheckCondition(unit ? Sense.INVALID_OPCODE : Sense.LUN_NOT_SUPPORTED);
  if (command.cdb.length < length) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  if (command.cdb.length > length) command = { ...command, cdb: command.cdb.subarray(0, length) };
  const { cdb } = command;

  if (opcode === Opcode.REPORT_LUNS) return reply(command, lunList(units, cdb[2]!), getField(cdb, 6, 4));
  if (opcode === Opcode.REQUEST_SENSE) {
    // Sense data travels with the command that failed, so none is ever left over.
    const sense = unit ? Sense.NONE : Sense.LUN_NOT_SUPPORTED;
    return reply(command, cdb[1]! & 1 ? descriptorSenseData(sense) : fixedSenseData(sense), cdb[4]!);
  }
  if (unit) return unit.execute(command);
  if (opcode !== Opcode.INQUIRY) throw new CheckCondition(Sense.LUN_NOT_SUPPORTED);
  // Linux's storvsc turns a failed INQUIRY into success, and would take the untouched buffer for a disk.
  const data = cdb[1]! & 1 ? Uint8Array.of(Peripheral.ABSENT, cdb[2]!, 0, 0) : standardInquiryData(Peripheral.ABSENT);
  return reply(command, data, getField(cdb, 3, 2));
}

function lunList(units: ReadonlyMap<number, Lun>, select: number): Uint8Array {
  if (select > SelectReport.ALL) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  const luns = select === SelectReport.WELL_KNOWN ? [] : [...units.keys()].sort((a, b) => a - b);
  const data = new Uint8Array(8 + luns.length * 8);
  setField(data, 0, 4, luns.length * 8);
  luns.forEach((lun, index) => setField(data, 8 + index * 8, 2, lun));
  return data;
}
