import { hex, type Json } from "../base/inspect.ts";
import { nameIn } from "../base/trace.ts";
import { Opcode, sectorsOf } from "../devices/storage/scsi/protocol.ts";
import { Header, Operation, Srb } from "../devices/storage/storvsp/protocol.ts";
import type { Packet } from "../vmbus/ring.ts";

export type ParavisorPhase = "starting" | "running" | "saving" | "restoring" | "recovering" | "failed";

/** A request of the guest's that has not been answered. */
export type OpenRequestSummary = {
  transactionId: string;
  /** Such as "WRITE_10" or "RESET_LUN". */
  command: string;
  lun?: number;
  sector?: number;
  bytes?: number;
};

/** What was known of a paravisor when it was found stuck or dead. */
export type ParavisorDump = {
  /** When the dump was taken, in ISO 8601. */
  time: string;
  cause: string;
  phase: ParavisorPhase;
  /** The last inspect tree that the worker gave. */
  inspect: Json;
  openRequests: OpenRequestSummary[];
  /** The latest log entries, each prefixed with its level. */
  log: string[];
  droppedLogEntries: number;
};

export function summarizeRequest({ transactionId, payload }: Packet): OpenRequestSummary {
  const id = hex(transactionId);
  if (payload.length < Header.size + Srb.size) return { transactionId: id, command: "a short packet" };
  const { operation } = Header.read(payload);
  if (operation !== Operation.EXECUTE_SRB) return { transactionId: id, command: nameIn(Operation, operation) ?? hex(operation) };
  const { lun, cdbLength, cdbOrSense, transferLength } = Srb.read(payload, Header.size);
  const command = nameIn(Opcode, cdbOrSense[0]!) ?? hex(cdbOrSense[0]!, 2);
  const addressed = /^(READ|WRITE)_\d/.test(command) && [6, 10, 12, 16].includes(cdbLength);
  return {
    transactionId: id,
    command,
    lun,
    bytes: transferLength,
    ...(addressed && { sector: sectorsOf(cdbOrSense.subarray(0, cdbLength)).sector }),
  };
}
