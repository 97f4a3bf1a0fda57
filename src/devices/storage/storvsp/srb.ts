// Turns a SCSI request block into a command, and the command's outcome into the reply.

import { GuestError } from "../../../base/errors.ts";
import type { ValueOf } from "../../../base/wire.ts";
import type { GuestMemory } from "../../../memory/guest-memory.ts";
import type { LockedRange } from "../../../memory/locked.ts";
import { parseGpaDirect } from "../../../vmbus/gpa-ranges.ts";
import { PacketType } from "../../../vmbus/protocol.ts";
import type { Packet } from "../../../vmbus/ring.ts";
import { CheckCondition, MAX_TRANSFER, type ScsiCommand } from "../scsi/command.ts";
import { fixedSenseData, ScsiStatus, Sense } from "../scsi/protocol.ts";
import { Direction, Header, MAX_CDB_LENGTH, Srb, SrbStatus } from "./protocol.ts";

export type SrbFields = ValueOf<typeof Srb>;

export interface PreparedSrb {
  readonly command: ScsiCommand;
  /** The guest pages that the command may write to. */
  readonly written: readonly LockedRange[];
}

/** Checks the request and locks its pages. Throws `GuestError` if it is malformed. */
export function prepareSrb(srb: SrbFields, packet: Packet, memory: GuestMemory): PreparedSrb {
  if (srb.cdbLength > MAX_CDB_LENGTH) throw new GuestError(`a CDB cannot have ${srb.cdbLength} bytes`);
  const cdb = srb.cdbOrSense.subarray(0, srb.cdbLength);
  const reading = srb.direction === Direction.READ;
  const locked: LockedRange[] = [];
  if (reading || srb.direction === Direction.WRITE) {
    // No command moves more, so the rest of a larger buffer is never touched.
    let wanted = Math.min(srb.transferLength, MAX_TRANSFER);
    for (const range of packet.type === PacketType.GPA_DIRECT ? parseGpaDirect(packet.extension) : []) {
      if (wanted === 0) break;
      const part = range.length > wanted ? range.subrange(0, wanted) : range;
      locked.push(memory.lockRange(part, reading ? "write" : "read"));
      wanted -= part.length;
    }
    if (wanted > 0) throw new GuestError(`a SCSI request of ${srb.transferLength} bytes lists too few pages`);
  }
  const views = locked.length === 1 ? locked[0]!.views : locked.flatMap((range) => range.views);
  return reading
    ? { command: { cdb, dataIn: views, dataOut: [] }, written: locked }
    : { command: { cdb, dataIn: [], dataOut: views }, written: [] };
}

/** `reply` starts as a copy of the request. */
export function writeSuccess(reply: Uint8Array, transferLength: number): void {
  Srb.write(reply, { srbStatus: SrbStatus.SUCCESS, scsiStatus: ScsiStatus.GOOD, senseLength: 0, transferLength }, Header.size);
}

/** Fails a request that no logical unit has seen. */
export function writeRefusal(reply: Uint8Array, srbStatus: number): void {
  Srb.write(reply, { srbStatus, scsiStatus: ScsiStatus.GOOD, senseLength: 0, transferLength: 0 }, Header.size);
}

/** Rethrows what is not a `CheckCondition`. */
export function writeFailure(reply: Uint8Array, error: unknown): void {
  if (!(error instanceof CheckCondition)) throw error;
  // It is this status, not the sense data, that makes a guest remove the disk.
  if (error.sense === Sense.LUN_NOT_SUPPORTED) return writeRefusal(reply, SrbStatus.INVALID_LUN);
  const room = Srb.read(reply, Header.size).senseLength;
  const sense = fixedSenseData(error.sense, error.information).subarray(0, room);
  const outcome = {
    srbStatus: SrbStatus.ERROR | (room > 0 ? SrbStatus.AUTOSENSE_VALID : 0),
    scsiStatus: error.status,
    senseLength: sense.length,
    transferLength: 0,
    cdbOrSense: sense,
  };
  Srb.write(reply, outcome, Header.size);
}
