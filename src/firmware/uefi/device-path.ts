// Device paths: UEFI specification, chapter 10.

import { GuestError } from "../../base/errors.ts";
import { type Guid, guidToBytes } from "../../base/guid.ts";
import { bytes, concatBytes, struct, u8, u16, u32, u64Number } from "../../base/wire.ts";
import { decodeUcs2, encodeUcs2 } from "./text.ts";

export interface PathNode {
  /** The type in the high byte, and the subtype in the low one. */
  readonly kind: number;
  readonly data: Uint8Array;
}

/** The nodes before the one that ends the whole path. */
export type DevicePath = readonly PathNode[];

export const Node = {
  pci: 0x0101,
  memoryMapped: 0x0103,
  vendorHardware: 0x0104,
  acpi: 0x0201,
  acpiExpanded: 0x0202,
  scsi: 0x0302,
  vendorMessaging: 0x030a,
  mac: 0x030b,
  uart: 0x030e,
  sata: 0x0312,
  nvme: 0x0317,
  uri: 0x0318,
  hardDrive: 0x0401,
  cdrom: 0x0402,
  vendorMedia: 0x0403,
  file: 0x0404,
  firmwareFile: 0x0406,
  firmwareVolume: 0x0407,
  endInstance: 0x7f01,
  end: 0x7fff,
} as const;

export const MAX_PATH_SIZE = 0x2000;
export const MAX_PATH_NODES = 64;

export const NodeHeader = struct("device path node", { type: u8, subtype: u8, length: u16 });
export const AcpiNode = struct("ACPI node", { hid: u32, uid: u32 });
export const ScsiNode = struct("SCSI node", { target: u16, lun: u16 });
export const PciNode = struct("PCI node", { function: u8, device: u8 });
export const NvmeNode = struct("NVMe node", { namespace: u32, eui64: bytes(8) });
export const UartNode = struct("UART node", { reserved: u32, baud: u64Number, dataBits: u8, parity: u8, stopBits: u8 });
export const MemoryNode = struct("memory node", { type: u32, start: u64Number, last: u64Number });
export const CdromNode = struct("CD-ROM node", { entry: u32, start: u64Number, size: u64Number });
/** `format` and `signatureType` are 1 for MBR and 2 for GPT. */
export const HardDriveNode = struct("hard drive node", {
  number: u32,
  start: u64Number,
  size: u64Number,
  signature: bytes(16),
  format: u8,
  signatureType: u8,
});

/** `read` returns the bytes at an offset, or fewer if the data ends there. Throws `GuestError` if the path is damaged. */
export function readDevicePath(read: (offset: number, length: number) => Uint8Array): PathNode[] {
  const nodes: PathNode[] = [];
  for (let at = 0; nodes.length <= MAX_PATH_NODES;) {
    const { type, subtype, length } = NodeHeader.read(read(at, NodeHeader.size));
    const kind = (type << 8) | subtype;
    if (kind === Node.end) return nodes;
    if (length < NodeHeader.size) throw new GuestError("a device path node is shorter than its header");
    if (at + length > MAX_PATH_SIZE) break;
    nodes.push({ kind, data: read(at + NodeHeader.size, length - NodeHeader.size) });
    at += length;
  }
  throw new GuestError("a device path is too long, or has no end");
}

export function parseDevicePath(source: Uint8Array): PathNode[] {
  return readDevicePath((offset, length) => source.subarray(offset, offset + length));
}

export function encodeNode({ kind, data }: PathNode): Uint8Array {
  return concatBytes([NodeHeader.encode({ type: kind >> 8, subtype: kind, length: NodeHeader.size + data.length }), data]);
}

export function encodeDevicePath(path: DevicePath): Uint8Array {
  return concatBytes([...path, { kind: Node.end, data: new Uint8Array() }].map(encodeNode));
}

/** The size of a path in bytes, without its end node. */
export function pathSize(path: DevicePath): number {
  return path.reduce((size, { data }) => size + NodeHeader.size + data.length, 0);
}

export function fileNode(name: string): PathNode {
  return { kind: Node.file, data: encodeUcs2(name) };
}

export function vendorNode(kind: number, ...guids: Guid[]): PathNode {
  return { kind, data: concatBytes(guids.map(guidToBytes)) };
}

function sameBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && a.every((byte, index) => byte === b[index]);
}

export function startsWith(path: DevicePath, prefix: DevicePath): boolean {
  return (
    prefix.length <= path.length &&
    prefix.every(({ kind, data }, index) => kind === path[index]!.kind && sameBytes(data, path[index]!.data))
  );
}

/** Whether two hard drive nodes name the same partition. The start and size are not compared, because partitions get moved and grown. */
export function samePartition(a: PathNode, b: PathNode): boolean {
  if (![a, b].every(({ kind, data }) => kind === Node.hardDrive && data.length >= HardDriveNode.size)) return false;
  const [first, second] = [HardDriveNode.read(a.data), HardDriveNode.read(b.data)];
  const length = first.signatureType === 2 ? 16 : 4;
  return (
    first.signatureType === second.signatureType &&
    (first.signatureType === 2 || first.number === second.number) &&
    sameBytes(first.signature.subarray(0, length), second.signature.subarray(0, length))
  );
}

/** The file that a path of file nodes names. Undefined if it has any other node. */
export function fileNameOf(path: DevicePath): string | undefined {
  if (path.some(({ kind }) => kind !== Node.file)) return undefined;
  return path
    .map(({ data }) => decodeUcs2(data))
    .join("\\")
    .replace(/\\+/g, "\\");
}
