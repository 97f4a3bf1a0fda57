import { concatBytes } from "../../../base/wire.ts";
import { scatter, sliceBuffers, totalLength } from "../../../disk/buffers.ts";
import type { Transferred } from "../gate.ts";
import { ScsiStatus, Sense } from "./protocol.ts";

/** The most that one READ or WRITE moves, in bytes. */
export const MAX_TRANSFER = 1024 * 1024;

export interface ScsiCommand {
  /** A private copy of the command block, which the guest cannot change. */
  readonly cdb: Uint8Array;
  /** The initiator's memory for the device to fill. Empty unless the initiator is reading. */
  readonly dataIn: readonly Uint8Array[];
  /** The initiator's memory for the device to consume. Empty unless the initiator is writing. */
  readonly dataOut: readonly Uint8Array[];
}

export type { Transferred };

/** A command that fails throws, or rejects with, a `CheckCondition`. */
export type CommandHandler = (command: ScsiCommand) => Transferred;

export class CheckCondition extends Error {
  readonly status: number = ScsiStatus.CHECK_CONDITION;
  readonly sense: Sense;
  /** The first bad sector, or the offset of the first byte that differs. */
  readonly information: number | undefined;

  constructor(sense: Sense, information?: number) {
    super(`SCSI sense ${sense.toString(16).padStart(6, "0")}`);
    this.sense = sense;
    this.information = information;
  }
}

/**
 * A command that a reservation forbids has a status of its own. It gets sense data too, though with nothing to say, because Linux reports a
 * failure without any as one of the transport, and sg_persist then exits with 0.
 */
export class ReservationConflict extends CheckCondition {
  override readonly status = ScsiStatus.RESERVATION_CONFLICT;

  constructor() {
    super(Sense.NONE);
  }
}

/** A private copy of the `length` bytes of parameters that a command sends. */
export function parametersOf({ dataOut }: ScsiCommand, length: number): Uint8Array {
  if (length > totalLength(dataOut)) throw new CheckCondition(Sense.INVALID_FIELD_IN_CDB);
  return concatBytes(sliceBuffers(dataOut, 0, length));
}

/** Gives the initiator as much of `data` as it asked for and has room for. */
export function reply(command: ScsiCommand, data: Uint8Array, allocationLength: number): number {
  const length = Math.min(data.length, allocationLength, totalLength(command.dataIn));
  scatter(data.subarray(0, length), command.dataIn);
  return length;
}
