// Block I/O and disk I/O for each drive and partition: UEFI specification, sections 13.7 and 13.9.

import { errorMessage, GuestError } from "../../../base/errors.ts";
import { MiB } from "../../../base/size.ts";
import { bytes, concatBytes, reserved, struct, u8, u32, u64Number } from "../../../base/wire.ts";
import { encodePointers } from "../address-space.ts";
import { type Call, succeed } from "../call.ts";
import { type DevicePath, encodeDevicePath, HardDriveNode, Node, NvmeNode, PciNode, ScsiNode, vendorNode } from "../device-path.ts";
import { FatVolume } from "../fat/volume.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import type { FirmwareDrive } from "../host.ts";
import { DISC_BLOCK_SIZE, type Medium, sliceMedium } from "../medium.ts";
import { findPartitions, type Partition } from "../partitions.ts";
import type { Saved } from "../saved.ts";
import type { BlockDevice } from "../state_pb.ts";
import { fail, Status } from "../status.ts";

const Media = struct("block media", {
  id: u32,
  removable: u8,
  present: u8,
  partition: u8,
  readOnly: u8,
  writeCaching: u8,
  padding: reserved(3),
  blockSize: u32,
  alignment: u32,
  morePadding: reserved(4),
  lastBlock: u64Number,
  lowestAligned: u64Number,
  blocksPerPhysical: u32,
  granularity: u32,
});
const PartitionInfo = struct("partition information", { revision: u32, type: u32, system: u8, padding: reserved(7), entry: bytes(128) });
const PARTITION_TYPES = { "el-torito": 0, mbr: 1, gpt: 2 };
const [BLOCK_IO_REVISION, REVISION_1, PARTITION_INFO_REVISION] = [0x2_001f, 0x1_0000, 0x1000];
/** Offsets from a device's address. */
const Place = {
  blockIo: 0,
  diskIo: 48,
  fileSystem: 72,
  media: 88,
  partitionInfo: 88 + Media.size,
  path: 88 + Media.size + PartitionInfo.size,
};
/** Hyper-V's firmware uses this node for VMBus in a device path. */
const VMBUS_NODE = { kind: Node.acpiExpanded, data: concatBytes([new Uint8Array(12), new TextEncoder().encode("VMBus\0\0\0")]) };
const VMBUS_CHANNEL = "9b17e5a2-0891-42dd-b653-80b5c22809ba";
/** One exit transfers at most this many bytes, so that a pause need not wait for a long transfer. */
const TRANSFER_SIZE = 4 * MiB;
export const MAX_BLOCK_DEVICES = 512;

export type Device = Saved<BlockDevice>;

/** The device whose protocol is the call's first argument. */
export function deviceOf({ devices }: Firmware, call: Call, protocol: keyof typeof Place): Device {
  const address = call.pointer(0) - Place[protocol];
  return devices.find((device) => device.address === address) ?? fail("INVALID_PARAMETER", "there is no such device");
}

export function mediumOf(
  { host }: Firmware,
  { lun, offset, size, blockSize }: Pick<Device, "lun" | "offset" | "size" | "blockSize">,
): Medium {
  const whole = host.drives().find((drive) => drive.lun === lun)?.medium;
  return whole && size > 0 ? sliceMedium(whole, offset, size, blockSize) : fail("NO_MEDIA", `LUN ${lun} has no medium`);
}

function transfer(protocol: "blockIo" | "diskIo", direction: "read" | "write"): Service {
  return async (fw, call) => {
    const device = deviceOf(fw, call, protocol);
    const medium = mediumOf(fw, device);
    const unit = protocol === "blockIo" ? device.blockSize : 1;
    const [start, size] = [call.size(2) * unit, call.size(3)];
    if (call.u32(1) !== 0) fail("MEDIA_CHANGED", "the medium has another ID");
    if (direction === "write" && medium.readOnly) fail("WRITE_PROTECTED", `${device.name} is read-only`);
    if (size === 0) return Status.SUCCESS;
    if (size % unit !== 0) fail("BAD_BUFFER_SIZE", `${size} bytes are not whole blocks`);
    const buffer = call.required(4);
    if (start + size > device.size || !fw.memory.canAccess(buffer, size))
      fail("INVALID_PARAMETER", "the range is outside the device, or the buffer outside memory");
    const done = call.step === 0 ? 0 : call.local(0);
    const count = Math.min(size - done, TRANSFER_SIZE);
    if (direction === "read") {
      fw.space.write(buffer + done, await medium.read(start + done, count));
    } else {
      fw.volumes.clear();
      await medium.write(start + done, fw.space.read(buffer + done, count));
    }
    call.setLocal(0, done + count);
    return done + count < size ? fw.afterNotifications(1) : Status.SUCCESS;
  };
}

export const BLOCK_IO: ServiceTable = {
  Reset: succeed,
  ReadBlocks: transfer("blockIo", "read"),
  WriteBlocks: transfer("blockIo", "write"),
  FlushBlocks: (fw, call) => mediumOf(fw, deviceOf(fw, call, "blockIo")).flush(),
};
export const DISK_IO: ServiceTable = { ReadDisk: transfer("diskIo", "read"), WriteDisk: transfer("diskIo", "write") };

async function install(
  fw: Firmware,
  fileSystem: ServiceTable,
  drive: FirmwareDrive,
  path: DevicePath,
  partition?: Partition,
  whole = false,
): Promise<Device> {
  const { lun, dvd, medium } = drive;
  const blockSize = !medium || partition?.scheme === "el-torito" ? DISC_BLOCK_SIZE : medium.blockSize;
  const size = partition?.size ?? (medium ? medium.size - (medium.size % blockSize) : 0);
  const place = { lun, offset: partition?.offset ?? 0, size, blockSize };
  const fat = size > 0 && (whole || partition !== undefined) && (await FatVolume.open(mediumOf(fw, place))) !== undefined;
  const flags = {
    removable: Number(dvd),
    present: Number(size > 0),
    partition: Number(partition !== undefined),
    readOnly: Number(medium?.readOnly ?? true),
  };
  const media = Media.encode({ ...flags, writeCaching: 1, blockSize, lastBlock: Math.max(0, size / blockSize - 1), blocksPerPhysical: 1 });
  const info = PartitionInfo.encode(
    partition
      ? {
          revision: PARTITION_INFO_REVISION,
          type: PARTITION_TYPES[partition.scheme],
          system: Number(partition.system),
          entry: partition.entry,
        }
      : {},
  );
  const address = fw.store(concatBytes([new Uint8Array(Place.media), media, info, encodeDevicePath(path)]));
  fw.space.write(
    address,
    encodePointers([
      BLOCK_IO_REVISION,
      address + Place.media,
      ...fw.entries(BLOCK_IO),
      REVISION_1,
      ...fw.entries(DISK_IO),
      REVISION_1,
      ...fw.entries(fileSystem),
    ]),
  );
  const offered = ["blockIo", "diskIo", ...(partition ? ["partitionInfo" as const] : []), ...(fat ? ["fileSystem" as const] : [])] as const;
  const handle = fw.handles.install(0, [
    [Protocol.devicePath, address + Place.path],
    ...offered.map((name) => [Protocol[name], address + Place[name]] as const),
  ]);
  const part =
    partition && (partition.scheme === "el-torito" ? ", boot image" : `, partition ${HardDriveNode.read(partition.node.data).number}`);
  const device = {
    ...place,
    handle,
    address,
    partition: partition !== undefined,
    system: partition?.system ?? false,
    fat,
    name: `LUN ${lun}${part ?? ""}`,
    problem: "",
  };
  fw.devices.push(device);
  return device;
}

function pathOfDrive({ address, namespace }: FirmwareDrive): DevicePath {
  const channel = [VMBUS_NODE, vendorNode(Node.vendorHardware, VMBUS_CHANNEL, ...address.controller)];
  if (!namespace) return [...channel, { kind: Node.scsi, data: ScsiNode.encode({ lun: address.lun }) }];
  const data = NvmeNode.encode({ namespace: namespace.id, eui64: Uint8Array.from(namespace.eui64) });
  return [...channel, { kind: Node.pci, data: PciNode.encode({}) }, { kind: Node.nvme, data }];
}

/** Gives each drive and each partition a handle. Those with a FAT volume also get `fileSystem`. */
export async function connectDrives(fw: Firmware, fileSystem: ServiceTable): Promise<void> {
  for (const drive of fw.host.drives()) {
    const path = pathOfDrive(drive);
    let device: Device | undefined;
    try {
      const partitions = drive.medium ? await findPartitions(drive.medium) : [];
      device = await install(fw, fileSystem, drive, path, undefined, partitions.length === 0);
      for (const partition of partitions.slice(0, Math.max(0, MAX_BLOCK_DEVICES - fw.devices.length)))
        await install(fw, fileSystem, drive, [...path, partition.node], partition);
    } catch (error) {
      if (!(error instanceof GuestError)) throw error;
      (device ?? (await install(fw, fileSystem, drive, path))).problem = errorMessage(error);
    }
  }
}
