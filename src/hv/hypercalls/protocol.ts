// The hypercall interface of the Hypervisor Top-Level Functional Specification.

import { bytes, reserved, struct, u8, u16, u32, u64 } from "../../base/wire.ts";
import { MAX_MESSAGE_PAYLOAD } from "../synic.ts";

export const HvStatus = {
  success: 0x00,
  invalidHypercallCode: 0x02,
  invalidHypercallInput: 0x03,
  invalidAlignment: 0x04,
  invalidParameter: 0x05,
  accessDenied: 0x06,
  invalidPartitionState: 0x07,
  operationDenied: 0x08,
  unknownProperty: 0x09,
  propertyValueOutOfRange: 0x0a,
  insufficientMemory: 0x0b,
  invalidPartitionId: 0x0d,
  invalidVpIndex: 0x0e,
  invalidPortId: 0x11,
  invalidConnectionId: 0x12,
  insufficientBuffers: 0x13,
  invalidVpState: 0x15,
  noResources: 0x1d,
  invalidRegisterValue: 0x50,
  operationFailed: 0x71,
  insufficientRootMemory: 0x73,
  insufficientContiguousMemory: 0x75,
  timeOut: 0x78,
  insufficientContiguousRootMemory: 0x83,
} as const;

export const HypercallCode = {
  flushVirtualAddressSpace: 0x02,
  flushVirtualAddressList: 0x03,
  notifyLongSpinWait: 0x08,
  sendSyntheticClusterIpi: 0x0b,
  flushVirtualAddressSpaceEx: 0x13,
  flushVirtualAddressListEx: 0x14,
  sendSyntheticClusterIpiEx: 0x15,
  getVpRegisters: 0x50,
  setVpRegisters: 0x51,
  postMessage: 0x5c,
  signalEvent: 0x5d,
  retargetDeviceInterrupt: 0x7e,
  extQueryCapabilities: 0x8001,
  extMemoryHeatHint: 0x8003,
} as const;

/** The fields of RCX. */
export interface Control {
  readonly code: number;
  /** The input is in RDX and R8, and not in memory. */
  readonly fast: boolean;
  /** In bytes. */
  readonly variableHeaderSize: number;
  readonly repCount: number;
  readonly repStart: number;
  readonly reservedBitsSet: boolean;
}

export function decodeControl(rcx: bigint): Control {
  const low = Number(BigInt.asUintN(32, rcx));
  const high = Number(BigInt.asUintN(32, rcx >> 32n));
  return {
    code: low & 0xffff,
    fast: (low & 0x1_0000) !== 0,
    variableHeaderSize: ((low >>> 17) & 0x3ff) * 8,
    repCount: high & 0xfff,
    repStart: (high >>> 16) & 0xfff,
    reservedBitsSet: low >>> 27 !== 0 || (high & 0xf000_f000) !== 0,
  };
}

/** The value of RAX. `repsDone` counts from the start of the list, not from the call's start index. */
export function encodeResult(status: number, repsDone: number): bigint {
  return BigInt(repsDone * 2 ** 32 + status);
}

export const PostMessageInput = struct("PostMessage input", {
  connectionId: u32,
  padding: reserved(4),
  type: u32,
  size: u32,
  payload: bytes(MAX_MESSAGE_PAYLOAD),
});
/** Message types from here on are the hypervisor's own. */
export const FIRST_HYPERVISOR_MESSAGE = 0x8000_0000;

export const SignalEventInput = struct("SignalEvent input", { connectionId: u32, flag: u16, padding: reserved(2) });
export const SpinWaitInput = struct("NotifyLongSpinWait input", { spins: u64 });

/** Its variable header has a u64 of 64 processors for each bit that is set in `banks`. */
export const ProcessorSet = struct("processor set", { format: u64, banks: u64 });
export const SET_SPARSE = 0n;
export const SET_ALL = 1n;

export const FlushInput = struct("flush input", { addressSpace: u64, flags: u64, processors: u64 });
export const FlushExInput = struct("flush input", { addressSpace: u64, flags: u64, processors: ProcessorSet });
export const FLUSH = { allProcessors: 1n, allAddressSpaces: 2n, nonGlobalOnly: 4n, extendedRanges: 8n } as const;

const IPI = { vector: u32, vtl: u8, padding: reserved(3) };
export const IpiInput = struct("IPI input", { ...IPI, processors: u64 });
export const IpiExInput = struct("IPI input", { ...IPI, processors: ProcessorSet });

/** `processors` is a mask, or with `TARGET_IS_SET` the format of a set whose other fields are the variable header. */
export const RetargetInput = struct("RetargetDeviceInterrupt input", {
  partition: u64,
  deviceId: u32,
  // Linux's expression for the ID can extend its sign into these bytes.
  deviceIdHigh: reserved(4),
  source: u32,
  padding: reserved(4),
  address: u32,
  data: u32,
  morePadding: reserved(8),
  vector: u32,
  flags: u32,
  processors: u64,
});
export const SOURCE_MSI = 1;
export const TARGET_IS_SET = 2;

export const VpRegistersInput = struct("VP registers input", { partition: u64, vp: u32, vtl: u8, padding: reserved(3) });
export const PARTITION_SELF = 0xffff_ffff_ffff_ffffn;
export const VP_SELF = 0xffff_fffe;
/** In a `vtl` field: bits 3:0 name a trust level, which is otherwise the caller's. */
export const USE_TARGET_VTL = 0x10;

export const RegisterValue = bytes(16);
export const RegisterAssignment = struct("register assignment", { name: u32, padding: reserved(12), value: RegisterValue });
export const SegmentValue = struct("segment register", { base: u64, limit: u32, selector: u16, attributes: u16 });
export const TableValue = struct("table register", { padding: reserved(6), limit: u16, base: u64 });

export const CAPABILITY_COLD_DISCARD = 1n << 8n;
/** Ranges of guest-physical addresses follow, in the extended format of a flush's list. */
export const HeatHintInput = struct("MemoryHeatHint input", { type: u64 });
/** The pages are free, so their content may be dropped. */
export const HINT_COLD_DISCARD = 2n;
