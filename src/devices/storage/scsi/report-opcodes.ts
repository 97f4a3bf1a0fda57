import { concatBytes } from "../../../base/wire.ts";
import { CheckCondition, reply, type ScsiCommand } from "./command.ts";
import { cdbLength, field, getField, Opcode, ReserveIn, ReserveOut, Sense, ServiceAction } from "./protocol.ts";

const Report = { ALL: 0, OPCODE: 1, SERVICE_ACTION: 2, EITHER: 3 } as const;
const Support = { NO: 1, STANDARD: 3 } as const;

const SERVICE_ACTIONS = new Map<number, number[]>([
  [Opcode.SERVICE_ACTION_IN_16, [ServiceAction.READ_CAPACITY_16, ServiceAction.GET_LBA_STATUS]],
  [Opcode.MAINTENANCE_IN, [ServiceAction.REPORT_OPCODES]],
  [Opcode.PERSISTENT_RESERVE_IN, Object.values(ReserveIn)],
  [Opcode.PERSISTENT_RESERVE_OUT, Object.values(ReserveOut)],
]);

/** Answers REPORT SUPPORTED OPERATION CODES. */
export function reportOpcodes(command: ScsiCommand, opcodes: readonly number[]): number {
  const { cdb } = command;
  // Options above 3 include the request for timeouts, which a virtual disk does not have.
  const option = cdb[2]!;
  if ((cdb[1]! & 0x1f) !== ServiceAction.REPORT_OPCODES || option > Report.EITHER) {
    throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  }
  return reply(command, option === Report.ALL ? allCommands(opcodes) : oneCommand(cdb, opcodes), getField(cdb, 6, 4));
}

function allCommands(opcodes: readonly number[]): Uint8Array {
  const descriptors = opcodes
    .toSorted((a, b) => a - b)
    .flatMap((opcode) => {
      const actions = SERVICE_ACTIONS.get(opcode);
      return (actions ?? [0]).flatMap((action) => [opcode, 0, 0, action, 0, actions ? 1 : 0, 0, cdbLength(opcode)]);
    });
  return concatBytes([field(4, descriptors.length), descriptors]);
}

function oneCommand(cdb: Uint8Array, opcodes: readonly number[]): Uint8Array {
  const opcode = cdb[3]!;
  const action = getField(cdb, 4, 2);
  const actions = SERVICE_ACTIONS.get(opcode);
  if (cdb[2] === (actions ? Report.OPCODE : Report.SERVICE_ACTION)) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  if (!opcodes.includes(opcode) || actions?.includes(action) === false) return Uint8Array.of(0, Support.NO, 0, 0);
  // The map of the CDB's bits claims that all are used, except those of the control byte.
  const usage = new Uint8Array(cdbLength(opcode)).fill(0xff, 0, -1);
  usage.set(actions ? [opcode, action] : [opcode]);
  return concatBytes([[0, Support.STANDARD, 0, usage.length], usage]);
}
