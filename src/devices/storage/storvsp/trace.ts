import { hex, hexBytes } from "../../../base/inspect.ts";
import { formatSize } from "../../../base/size.ts";
import { nameIn } from "../../../base/trace.ts";
import type { PacketDecoder } from "../../../vmbus/device.ts";
import { cdbLength, getField, Opcode, ScsiStatus, sectorsOf, Sense, ServiceAction } from "../scsi/protocol.ts";
import { Header, Operation, Srb, SrbStatus, Status } from "./protocol.ts";

function commandName(cdb: Uint8Array): string {
  const [opcode = 0, action = 0] = cdb;
  if (opcode === Opcode.SERVICE_ACTION_IN_16 && (action & 0x1f) === ServiceAction.READ_CAPACITY_16) return "READ CAPACITY(16)";
  return (
    nameIn(Opcode, opcode)
      ?.replace(/_(\d+)$/, "($1)")
      .replaceAll("_", " ") ?? `opcode ${hex(opcode, 2)}`
  );
}

function commandArguments(name: string, cdb: Uint8Array): string {
  if (cdb.length !== cdbLength(cdb[0] ?? 0)) return `CDB ${hexBytes(cdb)}`;
  if (/^(READ|WRITE|WRITE AND VERIFY)\(/.test(name)) {
    const { sector, count } = sectorsOf(cdb);
    return `LBA ${sector}, ${count} ${count === 1 ? "sector" : "sectors"}`;
  }
  if (name.startsWith("MODE SENSE")) return `page ${hex(cdb[2]! & 0x3f, 2)}`;
  return name === "INQUIRY" && cdb[1]! & 1 ? `VPD page ${hex(cdb[2]!, 2)}` : "";
}

/** Puts storvsc's requests, and our replies, into words. */
export const storageDecoder: PacketDecoder = {
  request(payload) {
    const { operation } = Header.read(payload);
    if (operation !== Operation.EXECUTE_SRB) {
      return { category: "vmbus", name: nameIn(Operation, operation) ?? `operation ${operation}`, detail: "storvsp" };
    }
    const { path, target, lun, cdbOrSense, cdbLength: length } = Srb.read(payload, Header.size);
    const cdb = cdbOrSense.subarray(0, length);
    const name = commandName(cdb);
    const unit = path === 0 && target === 0 ? `LUN ${lun}` : `path ${path}, target ${target}, LUN ${lun}`;
    return { category: "scsi", name, detail: [unit, commandArguments(name, cdb)].filter(Boolean).join(", ") };
  },

  completion(payload, request) {
    const { status } = Header.read(payload);
    if (status !== Status.SUCCESS) return nameIn(Status, status) ?? hex(status);
    if (request.category !== "scsi") return "ok";
    const { srbStatus, scsiStatus, transferLength, cdbOrSense } = Srb.read(payload, Header.size);
    if (srbStatus === SrbStatus.SUCCESS) return transferLength > 0 ? `ok, ${formatSize(transferLength)}` : "ok";
    if (scsiStatus === ScsiStatus.RESERVATION_CONFLICT) return "RESERVATION CONFLICT";
    if (!(srbStatus & SrbStatus.AUTOSENSE_VALID)) return nameIn(SrbStatus, srbStatus) ?? `SRB status ${hex(srbStatus, 2)}`;
    const sense = ((cdbOrSense[2]! & 0x0f) << 16) | getField(cdbOrSense, 12, 2);
    return `CHECK CONDITION: ${nameIn(Sense, sense) ?? hex(sense, 6)}`;
  },
};
