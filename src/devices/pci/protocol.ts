// The messages of Hyper-V's virtual PCI, versions 1.1 to 1.4, as Linux's pci-hyperv speaks them.

import { array, reserved, struct, u8, u16, u24, u32, u64, u64Number } from "../../base/wire.ts";

export const PCI_CLASS_ID = "44c4f61d-4444-4400-9d52-802e27ede19f";

export const Version = { V1_1: 0x1_0001, V1_2: 0x1_0002, V1_3: 0x1_0003, V1_4: 0x1_0004 } as const;

export const MessageType = {
  BUS_RELATIONS: 0x4249_0000,
  QUERY_BUS_RELATIONS: 0x4249_0001,
  QUERY_RESOURCE_REQUIREMENTS: 0x4249_0005,
  BUS_D0_ENTRY: 0x4249_0007,
  BUS_D0_EXIT: 0x4249_0008,
  EJECT: 0x4249_000b,
  EJECTION_COMPLETE: 0x4249_000f,
  RESOURCES_ASSIGNED: 0x4249_0010,
  RESOURCES_RELEASED: 0x4249_0011,
  QUERY_PROTOCOL_VERSION: 0x4249_0013,
  CREATE_INTERRUPT: 0x4249_0014,
  DELETE_INTERRUPT: 0x4249_0015,
  RESOURCES_ASSIGNED_2: 0x4249_0016,
  CREATE_INTERRUPT_2: 0x4249_0017,
  DELETE_INTERRUPT_2: 0x4249_0018,
  BUS_RELATIONS_2: 0x4249_0019,
  CREATE_INTERRUPT_3: 0x4249_001b,
} as const;

export const Status = { SUCCESS: 0, UNSUCCESSFUL: 0xc000_0001, REVISION_MISMATCH: 0xc000_0059 } as const;

/** The guest writes a slot's number at the start of the window, and finds that function's configuration space in the second page. */
export const WINDOW_SIZE = 0x2000;
export const WINDOW_CONFIG = 0x1000;
/** Each bus has one function, which is function 0 of device 0. */
export const SLOT = 0;

export const Header = struct("PCI message", { type: u32 });
export const SlotMessage = struct("PCI message", { type: u32, slot: u32 });
export const VersionRequest = struct("PCI version request", { type: u32, version: u32 });
export const D0Entry = struct("PCI power-on request", { type: u32, padding: reserved(4), window: u64Number });
export const Reply = struct("PCI reply", { status: u32 });
export const VersionReply = struct("PCI version reply", { status: u32, version: u32 });
export const RequirementsReply = struct("PCI requirements", { status: u32, bars: array(u32, 6) });

const RELATIONS = {
  type: u32,
  count: u32,
  vendorId: u16,
  deviceId: u16,
  revision: u8,
  classCode: u24,
  subsystemVendorId: u16,
  subsystemId: u16,
  slot: u32,
  serial: u32,
};
/** A list of one function. From version 1.3, an entry has room for a NUMA node. */
export const Relations = struct("PCI relations", RELATIONS);
export const Relations2 = struct("PCI relations", { ...RELATIONS, numa: reserved(8) });

const CREATE = "PCI interrupt request";
export const CreateInterrupt = struct(CREATE, { head: SlotMessage, vector: u8, mode: u8, count: u16, padding: reserved(4), vps: u64 });
/** The later versions list processors. Only the first of them is declared here. */
export const CreateInterrupt2 = struct(CREATE, { head: SlotMessage, vector: u8, mode: u8, count: u16, vpCount: u16, vp: u16 });
export const CreateInterrupt3 = struct(CREATE, { head: SlotMessage, vector: u32, mode: u16, count: u16, vpCount: u16, vp: u16 });

const INTERRUPT = { padding: reserved(2), count: u16, data: u32, address: u64Number };
export const InterruptReply = struct("PCI interrupt", { status: u32, unused: reserved(4), ...INTERRUPT });
export const DeleteInterrupt = struct("PCI interrupt", { head: SlotMessage, ...INTERRUPT });
