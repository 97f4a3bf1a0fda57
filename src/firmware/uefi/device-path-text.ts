// Device paths in the notation of the UEFI specification, section 10.6.

import { GuestError } from "../../base/errors.ts";
import { GUID_SIZE, guidFromBytes } from "../../base/guid.ts";
import { hexBytes } from "../../base/inspect.ts";
import { guid, struct, u16, u32 } from "../../base/wire.ts";
import {
  AcpiNode,
  CdromNode,
  type DevicePath,
  HardDriveNode,
  MemoryNode,
  Node,
  NvmeNode,
  type PathNode,
  PciNode,
  ScsiNode,
  UartNode,
} from "./device-path.ts";
import { decodeUcs2 } from "./text.ts";

const SataNode = struct("SATA node", { port: u16, multiplier: u16, lun: u16 });
const GuidNode = struct("GUID node", { guid });
const ACPI_EXPANDED_SIZE = 12;
const PNP_VENDOR = 0x41d0;
const PNP_NAMES: Readonly<Record<number, string>> = { 0x0a03: "PciRoot", 0x0a08: "PcieRoot", 0x0501: "Serial" };

function number(value: number): string {
  return `0x${value.toString(16).toUpperCase()}`;
}

function digits(data: Uint8Array): string {
  return hexBytes(data).replaceAll(" ", "").toUpperCase();
}

function guidText(data: Uint8Array): string {
  return GuidNode.read(data).guid.toUpperCase();
}

function vendor(name: string): (data: Uint8Array) => string {
  return (data) => `${name}(${guidText(data)}${data.length > GUID_SIZE ? `,${digits(data.subarray(GUID_SIZE))}` : ""})`;
}

function acpi(data: Uint8Array): string {
  const { hid, uid } = AcpiNode.read(data);
  if ((hid & 0xffff) !== PNP_VENDOR) return `Acpi(${number(hid)},${number(uid)})`;
  const name = PNP_NAMES[hid >>> 16];
  return name ? `${name}(${number(uid)})` : `Acpi(PNP${(hid >>> 16).toString(16).toUpperCase().padStart(4, "0")},${number(uid)})`;
}

function acpiExpanded(data: Uint8Array): string {
  const { hid, uid } = AcpiNode.read(data);
  const [hidText, uidText, cidText] = new TextDecoder().decode(data.slice(ACPI_EXPANDED_SIZE)).split("\0");
  return `AcpiEx(${hidText || number(hid)},${cidText || 0},${uidText || number(uid)})`;
}

function hardDrive(data: Uint8Array): string {
  const { number: index, start, size, signature, signatureType } = HardDriveNode.read(data);
  const disk = signatureType === 2 ? `GPT,${guidFromBytes(signature).toUpperCase()}` : `MBR,${number(u32.get(signature, 0, true))}`;
  return `HD(${index},${disk},${number(start)},${number(size)})`;
}

function uart(data: Uint8Array): string {
  const { baud, dataBits, parity, stopBits } = UartNode.read(data);
  return `Uart(${baud},${dataBits},${"DNEOMS"[parity] ?? parity},${["D", "1", "1.5", "2"][stopBits] ?? stopBits})`;
}

/** The notation has the bytes of the EUI-64 in reverse. */
function nvme(data: Uint8Array): string {
  const { namespace, eui64 } = NvmeNode.read(data);
  return `NVMe(${number(namespace)},${hexBytes(eui64.reverse()).replaceAll(" ", "-").toUpperCase()})`;
}

function numbers(name: string, values: readonly number[]): string {
  return `${name}(${values.map(number).join(",")})`;
}

const FORMATS: Readonly<Record<number, (data: Uint8Array) => string>> = {
  [Node.pci]: (data) => numbers("Pci", Object.values(PciNode.read(data)).reverse()),
  [Node.memoryMapped]: (data) => numbers("MemoryMapped", Object.values(MemoryNode.read(data))),
  [Node.vendorHardware]: vendor("VenHw"),
  [Node.acpi]: acpi,
  [Node.acpiExpanded]: acpiExpanded,
  [Node.scsi]: (data) => numbers("Scsi", Object.values(ScsiNode.read(data))),
  [Node.vendorMessaging]: vendor("VenMsg"),
  [Node.mac]: (data) => `MAC(${digits(data.subarray(0, 6))})`,
  [Node.uart]: uart,
  [Node.sata]: (data) => numbers("Sata", Object.values(SataNode.read(data))),
  [Node.nvme]: nvme,
  [Node.uri]: (data) => `Uri(${new TextDecoder().decode(data.slice())})`,
  [Node.hardDrive]: hardDrive,
  [Node.cdrom]: (data) => numbers("CDROM", Object.values(CdromNode.read(data))),
  [Node.vendorMedia]: vendor("VenMedia"),
  [Node.file]: decodeUcs2,
  [Node.firmwareFile]: (data) => `FvFile(${guidText(data)})`,
  [Node.firmwareVolume]: (data) => `Fv(${guidText(data)})`,
};

/** A node that is unknown, or too short for its kind, is given as its bytes. */
export function nodeToText({ kind, data }: PathNode): string {
  try {
    const text = FORMATS[kind]?.(data);
    if (text !== undefined) return text;
  } catch (error) {
    if (!(error instanceof GuestError)) throw error;
  }
  return `Path(${kind >> 8},${kind & 0xff}${data.length > 0 ? `,${digits(data)}` : ""})`;
}

export function devicePathToText(path: DevicePath): string {
  return path
    .map((node, index) => {
      if (node.kind === Node.endInstance) return ",";
      return (index === 0 || path[index - 1]!.kind === Node.endInstance ? "" : "/") + nodeToText(node);
    })
    .join("");
}
