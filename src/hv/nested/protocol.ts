// The hypercalls with which a parent makes and runs child partitions, and the messages that it gets about them.
import { array, bytes, reserved, struct, u8, u16, u32, u64, u64Number } from "../../base/wire.ts";

export const ParentCallCode = {
  createPartition: 0x40,
  initializePartition: 0x41,
  finalizePartition: 0x42,
  deletePartition: 0x43,
  getPartitionProperty: 0x44,
  setPartitionProperty: 0x45,
  depositMemory: 0x48,
  withdrawMemory: 0x49,
  mapGpaPages: 0x4b,
  unmapGpaPages: 0x4c,
  installIntercept: 0x4d,
  createVp: 0x4e,
  deleteVp: 0x4f,
  getVpRegisters: 0x50,
  setVpRegisters: 0x51,
  translateVirtualAddress: 0x52,
  clearVirtualInterrupt: 0x56,
  deletePort: 0x58,
  disconnectPort: 0x5b,
  unmapStatsPage: 0x6d,
  notifyPortRingEmpty: 0x8b,
  registerInterceptResult: 0x91,
  assertVirtualInterrupt: 0x94,
  createPort: 0x95,
  connectPort: 0x96,
  signalEventDirect: 0xc0,
  postMessageDirect: 0xc1,
  dispatchVp: 0xc2,
  getGpaPagesAccessStates: 0xc9,
  mapVpStatePage: 0xe1,
  unmapVpStatePage: 0xe2,
  getVpState: 0xe3,
  setVpState: 0xe4,
  getVpCpuidValues: 0xf4,
  getPartitionPropertyEx: 0x101,
  mapStatsPage2: 0x131,
} as const;

export const ANY_VP = 0xffff_ffff;

const OF_VP = { partition: u64, vp: u32 };
export const PartitionInput = struct("partition input", { partition: u64 });
export const VpInput = struct("processor input", { ...OF_VP, vtl: u8, padding: reserved(3) });

export const CreatePartitionInput = struct("CreatePartition input", {
  flags: u64,
  proximity: reserved(8),
  compatibility: u32,
  padding: reserved(4),
  disabledFeatures: array(u64, 3),
  isolation: u64,
});
export const CREATION = { threads: 1, largePages: 1 << 4, exo: 1 << 8, apic: 1 << 13, messagePage: 1 << 19, x2apic: 1 << 22 } as const;

const OF_PROPERTY = { partition: u64, code: u32, padding: reserved(4) };
export const GetPropertyInput = struct("GetPartitionProperty input", OF_PROPERTY);
/** GetPartitionPropertyEx has an argument in place of the value. */
export const SetPropertyInput = struct("SetPartitionProperty input", { ...OF_PROPERTY, value: u64 });
export const Property = {
  privilegeFlags: 0x1_0000,
  syntheticProcFeatures: 0x1_0001,
  integratedSchedulerEnabled: 0x2_0005,
  timeFreeze: 0x3_0003,
  referenceTime: 0x3_0005,
  gpaPageAccessTracking: 0x5_0005,
  unimplementedMsrAction: 0x5_0017,
  processorVendor: 0x6_0000,
  processorXsaveFeatures: 0x6_0002,
  processorClFlushSize: 0x6_0003,
  physicalAddressWidth: 0x6_0006,
  xsaveStates: 0x6_0007,
  maxXsaveDataSize: 0x6_0008,
  processorClockFrequency: 0x6_0009,
  processorFeatures0: 0x6_000a,
  processorFeatures1: 0x6_000b,
  guestOsId: 0x7_0000,
  vmmCapabilities: 0x9_0007,
} as const;
/** The parent supplies the pages of state and statistics, and schedules the children's processors. */
export const VMM_CAPABILITIES = (1n << 1n) | (1n << 6n);

export const WithdrawInput = struct("WithdrawMemory input", { partition: u64, proximity: reserved(8) });
/** MapGpaPages has a list of the parent's pages after this, and UnmapGpaPages has none. */
export const MapInput = struct("MapGpaPages input", { partition: u64, page: u64Number, flags: u32, padding: reserved(4) });
export const MAP = {
  read: 1,
  write: 2,
  execute: 4,
  userExecute: 8,
  adjustable: 0x8000,
  noAccess: 0x1_0000,
  notCached: 0x20_0000,
  large: 0x8000_0000,
} as const;
export const UNMAP_LARGE = 2;
export const AccessStatesInput = struct("GetGpaPagesAccessStates input", { partition: u64, flags: u64Number, page: u64Number });
export const ACCESS_STATE = { clearAccessed: 1, setAccessed: 2, clearDirty: 4, setDirty: 8 } as const;

export const CreateVpInput = struct("CreateVp input", { ...OF_VP, placement: reserved(20), flags: u64 });
const OF_STATE_PAGE = { ...OF_VP, type: u16, vtl: u8, isLocationGiven: u8 };
export const MapStatePageInput = struct("MapVpStatePage input", { ...OF_STATE_PAGE, page: u64Number });
export const UnmapStatePageInput = struct("UnmapVpStatePage input", OF_STATE_PAGE);

const OF_STATISTICS = { type: u32, padding: reserved(4), ...OF_VP, flags: reserved(3), area: u8 };
export const MapStatisticsInput = struct("MapStatsPage2 input", { ...OF_STATISTICS, page: u64Number });
export const UnmapStatisticsInput = struct("UnmapStatsPage input", OF_STATISTICS);
export const STATISTICS_OF = { partition: 0x1_0001, vp: 0x1_0002 } as const;

/** Its variable header has the numbers of the pages that hold the state, or for the timers, the state itself. */
export const VpStateInput = struct("VP state input", { ...OF_VP, vtl: u8, padding: reserved(3), type: u32, xsave: reserved(20) });
export const VpStateType = { apic: 0x8000_0000, xsave: 0x8000_0001, messagePage: 0x8000_0002, eventPage: 0x8000_0003, timers: 4 } as const;
const Timer = struct("timer state", { isUndelivered: u32, padding: reserved(4), config: u64, count: u64, adjustment: u64, expiry: u64 });
export const TimersState = struct("timers state", { timers: array(Timer, 4), padding: reserved(40) });

export const DispatchInput = struct("DispatchVp input", { ...OF_VP, flags: u32, timeSlice: u64, speculation: reserved(8) });
export const CLEAR_INTERCEPT_SUSPEND = 1;
export const DispatchOutput = struct("DispatchVp output", { state: u32, event: u32 });
export const DispatchState = { blocked: 1, ready: 2 } as const;
export const DispatchEvent = { none: 0, suspend: 1, intercept: 2 } as const;

export const TranslateInput = struct("TranslateVirtualAddress input", { ...OF_VP, padding: reserved(4), flags: u32, more: u32, page: u64 });
export const TranslateOutput = struct("TranslateVirtualAddress output", { result: u32, cacheType: u32, page: u64 });
export const TRANSLATE = {
  write: 2,
  execute: 4,
  exempt: 8,
  setBits: 0x10,
  asSupervisor: 0x40,
  asUser: 0x80,
  enforceSmap: 0x100,
  overrideSmap: 0x200,
} as const;
export const WRITE_BACK = 6;

export const InstallInterceptInput = struct("InstallIntercept input", { partition: u64, access: u32, type: u32, subject: u32, more: u32 });
export const InterceptType = { port: 0, msr: 1, cpuid: 2, exception: 3, mmio: 5, hypercall: 8 } as const;
export const CpuidResultInput = struct("RegisterInterceptResult input", {
  ...OF_VP,
  type: u32,
  leaf: u32,
  subleaf: u32,
  hasSubleaf: u8,
  padding: reserved(3),
  registers: array(struct("CPUID result", { value: u32, mask: u32 }), 4),
});
export const CpuidValuesInput = struct("GetVpCpuidValues input", { ...OF_VP, flags: u32, padding: reserved(8) });
export const APPLY_REGISTERED_VALUES = 2;
export const CpuidLeaf = struct("CPUID leaf", { leaf: u32, subleaf: u32, components: reserved(16) });

export const AssertInterruptInput = struct("AssertVirtualInterrupt input", {
  partition: u64,
  type: u32,
  flags: u32,
  destination: u64Number,
  vector: u32,
  vtl: u8,
  padding: reserved(3),
});
export const InterruptType = { fixed: 0, lowestPriority: 1, nmi: 4, init: 5, startup: 6 } as const;
export const INTERRUPT = { levelTriggered: 1, logical: 2 } as const;
export const SignalDirectInput = struct("SignalEventDirect input", { ...OF_VP, vtl: u8, sint: u8, flag: u16 });
export const Message = struct("message", { type: u32, size: u8, flags: u8, padding: reserved(2), sender: u64, payload: bytes(240) });
export const PostDirectInput = struct("PostMessageDirect input", { ...OF_VP, vtl: u8, padding: reserved(3), sint: u32, message: Message });

export const DOORBELL_PORT_TYPE = 4;
export const CreatePortInput = struct("CreatePort input", {
  partition: u64,
  port: u32,
  vtls: reserved(4),
  child: u64,
  type: u32,
  padding: reserved(4),
  sint: u32,
  vp: u32,
  rest: reserved(16),
});
export const ConnectPortInput = struct("ConnectPort input", {
  child: u64,
  connection: u32,
  vtl: reserved(4),
  partition: u64,
  port: u32,
  padding: reserved(4),
  type: u32,
  morePadding: reserved(4),
  address: u64,
  value: u64,
  flags: u64Number,
  proximity: reserved(8),
});
/** For DeletePort, `id` is a port of the parent's, and for DisconnectPort, a connection of the child's. */
export const PortInput = struct("port input", { partition: u64, id: u32, flags: u32 });
export const RingEmptyInput = struct("NotifyPortRingEmpty input", { sint: u32, padding: reserved(4) });
export const EVENT_RING_ENTRIES = 63;
export const EventRing = struct("event ring", { isMasked: u8, isFull: u8, padding: reserved(2), ports: array(u32, EVENT_RING_ENTRIES) });

export const MessageType = {
  unmappedGpa: 0x8000_0000,
  gpaIntercept: 0x8000_0001,
  invalidVpRegisterValue: 0x8000_0020,
  unrecoverableException: 0x8000_0021,
  hypercallIntercept: 0x8000_0050,
  synicSintIntercept: 0x8000_0061,
  schedulerVpSignalPair: 0x8000_0101,
  ioPortIntercept: 0x8001_0000,
  msrIntercept: 0x8001_0001,
  cpuidIntercept: 0x8001_0002,
  exceptionIntercept: 0x8001_0003,
  apicEoi: 0x8001_0004,
  halt: 0x8001_0007,
} as const;

export const MAX_SIGNALLED = 19;
export const SignalPayload = struct("scheduler signal", {
  overflow: u32,
  count: u8,
  padding: reserved(3),
  partitions: array(u64, MAX_SIGNALLED),
  vps: array(u32, MAX_SIGNALLED),
});

const Segment = bytes(16);
const Code = bytes(16);
export const InterceptHeader = struct("intercept header", {
  vp: u32,
  /** The instruction's length, and in the upper four bits, CR8. */
  lengthAndPriority: u8,
  access: u8,
  state: u16,
  cs: Segment,
  rip: u64,
  rflags: u64,
});
// These follow the header.
export const MemoryIntercept = struct("memory intercept", {
  cacheType: u32,
  fetched: u8,
  validity: u8,
  priority: u8,
  padding: reserved(1),
  linear: u64,
  gpa: u64,
  code: Code,
});
export const PortIntercept = struct("port intercept", {
  port: u16,
  access: u8,
  fetched: u8,
  padding: reserved(4),
  rax: u64,
  code: Code,
  ds: Segment,
  es: Segment,
  rcx: u64,
  rsi: u64,
  rdi: u64,
});
export const PORT_ACCESS = { string: 8, repeats: 16 } as const;
export const MsrIntercept = struct("MSR intercept", { index: u32, padding: reserved(4), rdx: u64, rax: u64 });
/** Both lists have RAX, RCX, RDX and RBX. */
export const CpuidIntercept = struct("CPUID intercept", { given: bytes(32), result: array(u64Number, 4) });
export const ExceptionIntercept = struct("exception intercept", {
  vector: u16,
  information: u8,
  fetched: u8,
  errorCode: u32,
  parameter: u64,
  padding: reserved(8),
  code: Code,
  ds: Segment,
  ss: Segment,
  general: bytes(128),
});
/** RAX, RBX, RCX, RDX, R8, RSI and RDI, and then XMM0 to XMM5. */
export const HypercallIntercept = struct("hypercall intercept", { general: array(u64, 7), vectors: array(bytes(16), 6), flags: u32 });
/** This one has no header. */
export const EoiPayload = struct("EOI message", { vp: u32, vector: u32 });

/** The bits of `dirty` say what the parent has changed. */
export const RegisterPage = struct("register page", {
  version: u16,
  isValid: u8,
  padding: reserved(1),
  dirty: u32,
  general: bytes(128),
  rip: u64,
  rflags: u64,
  morePadding: reserved(8),
  vectors: bytes(96),
  segments: bytes(96),
  cr0: u64,
  cr3: u64,
  cr4: u64,
  cr8: u64,
  efer: u64,
  dr7: u64,
  pendingInterruption: u64,
  interruptState: u64,
  hints: u64,
  xcr0: u64,
});
export const DIRTY = { general: 1, rip: 2, vectors: 4, segments: 8, rflags: 16 } as const;
