// The data structures of the Identify command.

import type { Guid } from "../../base/guid.ts";
import { PAGE_SIZE } from "../../base/size.ts";
import { array, ascii, concatBytes, reserved, struct, u8, u16, u32, u64Number } from "../../base/wire.ts";
import type { Namespace } from "./namespace.ts";
import type { Namespaces } from "./namespaces.ts";
import * as wire from "./protocol.ts";
import { ALL_NAMESPACES, type Command, CommandError, MAX_NAMESPACE_ID } from "./protocol.ts";

export const IDENTIFY_SIZE = 4096;
/** Microsoft's ID, and that of the NVMe controller in Azure's machines. */
export const [VENDOR_ID, DEVICE_ID] = [0x1414, 0x00a9];
export const FIRMWARE_REVISION = "1.0";

const Structure = { NAMESPACE: 0, CONTROLLER: 1, ACTIVE_NAMESPACES: 2, NAMESPACE_IDENTIFIERS: 3 } as const;
const Identifier = { EUI64: 1, UUID: 3 } as const;

const ControllerData = struct("Identify Controller", {
  vid: u16,
  ssvid: u16,
  sn: ascii(20, " "),
  mn: ascii(40, " "),
  fr: ascii(8, " "),
  at72: reserved(5),
  mdts: u8,
  cntlid: u16,
  ver: u32,
  at84: reserved(8),
  oaes: u32,
  at96: reserved(15),
  cntrltype: u8,
  at112: reserved(146),
  acl: u8,
  aerl: u8,
  frmw: u8,
  lpa: u8,
  elpe: u8,
  at263: reserved(3),
  wctemp: u16,
  cctemp: u16,
  at270: reserved(242),
  sqes: u8,
  cqes: u8,
  maxcmd: u16,
  nn: u32,
  oncs: u16,
  at522: reserved(3),
  vwc: u8,
  at526: reserved(242),
  subnqn: ascii(256),
});

const NamespaceData = struct("Identify Namespace", {
  nsze: u64Number,
  ncap: u64Number,
  nuse: u64Number,
  at24: reserved(9),
  dlfeat: u8,
  at34: reserved(65),
  nsattr: u8,
  at100: reserved(20),
  eui64: array(u8, 8),
  metadataSize: u16,
  lbads: u8,
});

export interface ControllerIdentity {
  readonly number: number;
  readonly uuid: Guid;
}

/** A locally administered EUI-64, from which guests make their stable names for the namespace. */
export function eui64Of(controller: number, id: number): number[] {
  return [0x7a, 0xb7, 0x15, 0x0e, 0, controller, id >> 8, id & 0xff];
}

function controllerData({ number, uuid }: ControllerIdentity): Uint8Array {
  return ControllerData.encode({
    vid: VENDOR_ID,
    ssvid: VENDOR_ID,
    sn: `TABVISOR${number}`,
    mn: "tabvisor NVMe disk",
    fr: FIRMWARE_REVISION,
    mdts: Math.log2(wire.MAX_TRANSFER / PAGE_SIZE),
    ver: wire.VERSION,
    oaes: wire.NAMESPACE_NOTICES,
    cntrltype: 1, // An I/O controller.
    acl: 3,
    aerl: wire.MAX_EVENT_REQUESTS - 1,
    frmw: 0x3, // One slot, which is read-only.
    lpa: 0x6, // The log of command effects, and offsets into logs.
    elpe: wire.ERROR_LOG_ENTRIES - 1,
    wctemp: wire.Temperature.WARNING,
    cctemp: wire.Temperature.CRITICAL,
    sqes: 0x66,
    cqes: 0x44,
    nn: MAX_NAMESPACE_ID,
    oncs: 0x1c, // Dataset Management, Write Zeroes, and the select field of Get Features.
    vwc: 0x7, // There is a write cache, and one Flush may name all namespaces.
    subnqn: `nqn.2014-08.org.nvmexpress:uuid:${uuid}`,
  });
}

function namespaceData({ number }: ControllerIdentity, { id, unit: { disk } }: Namespace): Uint8Array {
  const { sectorCount, sectorSize, readOnly, discardZeroes } = disk;
  return NamespaceData.encode({
    nsze: sectorCount,
    ncap: sectorCount,
    nuse: sectorCount,
    dlfeat: discardZeroes ? 0x9 : 0, // Deallocated blocks read as zeros, and Write Zeroes deallocates.
    nsattr: Number(readOnly),
    eui64: eui64Of(number, id),
    lbads: Math.log2(sectorSize),
  });
}

function identifiers({ number }: ControllerIdentity, { id }: Namespace): Uint8Array {
  const eui64 = eui64Of(number, id);
  const uuid = [0x7a, 0xb7, 0x15, 0x0e, 0x4e, 0x56, 0x4c, 0x0d, 0x8e, 0x21, ...eui64.slice(2)];
  return concatBytes([[Identifier.EUI64, eui64.length, 0, 0], eui64, [Identifier.UUID, uuid.length, 0, 0], uuid]);
}

/** Gives the start of the structure that a command asks for. The rest of it is zeros. */
export function identify({ cdw10, namespace: id }: Command, identity: ControllerIdentity, namespaces: Namespaces): Uint8Array {
  const structure = cdw10 & 0xff;
  if (structure === Structure.CONTROLLER) return controllerData(identity);
  if (structure === Structure.ACTIVE_NAMESPACES) {
    if (id >= ALL_NAMESPACES - 1) throw new CommandError("INVALID_NAMESPACE");
    return idList(namespaces.all.map((namespace) => namespace.id).filter((other) => other > id));
  }
  if (structure !== Structure.NAMESPACE && structure !== Structure.NAMESPACE_IDENTIFIERS) throw new CommandError("INVALID_FIELD");
  if (id === 0 || id > MAX_NAMESPACE_ID) throw new CommandError("INVALID_NAMESPACE");
  const namespace = namespaces.get(id);
  if (structure === Structure.NAMESPACE) return namespace ? namespaceData(identity, namespace) : new Uint8Array();
  if (!namespace) throw new CommandError("INVALID_NAMESPACE");
  return identifiers(identity, namespace);
}

export function idList(ids: readonly number[]): Uint8Array {
  const list = new Uint8Array(IDENTIFY_SIZE);
  array(u32, MAX_NAMESPACE_ID).set(list, 0, ids, true);
  return list;
}
