// The wire format between storvsc, the guest's driver, and storvsp.

import { bytes, reserved, struct, u8, u16, u32 } from "../../../base/wire.ts";

export const SCSI_CLASS_ID = "ba6163d9-04a1-4d29-b605-72e2ffb1dc7f";

/** Linux drops a shorter packet, and loses its place in the ring after a longer one. */
export const PACKET_SIZE = 64;

/** The versions whose packets have `PACKET_SIZE` bytes: major << 8 | minor. */
export const PROTOCOL_VERSIONS: readonly number[] = [0x0602, 0x0600, 0x0501];

export const Operation = {
  COMPLETE_IO: 1,
  EXECUTE_SRB: 3,
  RESET_LUN: 4,
  RESET_ADAPTER: 5,
  RESET_BUS: 6,
  BEGIN_INITIALIZATION: 7,
  END_INITIALIZATION: 8,
  QUERY_PROTOCOL_VERSION: 9,
  QUERY_PROPERTIES: 10,
  ENUMERATE_BUS: 11,
  CREATE_SUBCHANNELS: 13,
} as const;

/** NTSTATUS values. */
export const Status = {
  SUCCESS: 0,
  INVALID_PARAMETER: 0xc000_000d,
  REVISION_MISMATCH: 0xc000_0059,
  NOT_SUPPORTED: 0xc000_00bb,
  INVALID_DEVICE_STATE: 0xc000_0184,
} as const;

export const SrbStatus = {
  SUCCESS: 0x01,
  ERROR: 0x04,
  INVALID_REQUEST: 0x06,
  INVALID_LUN: 0x20,
  /** A flag: sense data has replaced the CDB. */
  AUTOSENSE_VALID: 0x80,
} as const;

export const Direction = { WRITE: 0, READ: 1, NONE: 2 } as const;

export const MAX_CDB_LENGTH = 16;

/** One of the structures below follows this header. The operation says which. */
export const Header = struct("storage packet", { operation: u32, flags: u32, status: u32 });

export const ProtocolVersion = struct("storage protocol version", { version: u16, revision: u16 });

export const Properties = struct("storage properties", {
  reserved: reserved(4),
  maxSubchannels: u16,
  reserved2: reserved(2),
  flags: u32,
  maxTransfer: u32,
});

/** A flag of `Properties`. */
export const MULTI_CHANNEL = 1;

export const SubchannelCount = struct("sub-channel count", { count: u16 });

/** A SCSI request block. Queueing hints and a timeout follow, which the host has no use for. */
export const Srb = struct("SCSI request", {
  length: u16,
  srbStatus: u8,
  scsiStatus: u8,
  port: u8,
  path: u8,
  target: u8,
  lun: u8,
  cdbLength: u8,
  senseLength: u8,
  direction: u8,
  reserved: reserved(1),
  transferLength: u32,
  cdbOrSense: bytes(20),
});
