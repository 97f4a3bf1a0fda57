// The life of a child partition, and its properties.
import { GUEST_OS_ID, SHARED_REGISTERS } from "../../../abi/hv-shared.ts";
import * as abi from "../../../abi/nested.ts";
import { hex } from "../../../base/inspect.ts";
import { array, u64 } from "../../../base/wire.ts";
import { HypercallError } from "../../hypercalls/call.ts";
import { PARTITION_SELF } from "../../hypercalls/protocol.ts";
import type { Child } from "../child.ts";
import { featureBank, hypervisorLeaves, rulesFor, SYNTHETIC_FEATURES } from "../features.ts";
import type { Parent } from "../parent.ts";
import * as wire from "../protocol.ts";
import { call, type ParentCalls } from "./declare.ts";

const { Property } = wire;
const KNOWN_FLAGS = BigInt(Object.values(wire.CREATION).reduce((all, flag) => all | flag, 0));
const NANOSECONDS_PER_UNIT = 100n;
/** Over a century, and small enough that sums of nanoseconds cannot overflow. */
const LATEST_REFERENCE_TIME = 1n << 55n;
const INTEL = 1;
const CLOCK_FREQUENCY = 1_000_000_000;

/** What the parent can ask about itself too, which is then the case without a `child`. */
const COMMON: Readonly<Record<number, (parent: Parent, child?: Child) => number | bigint>> = {
  [Property.privilegeFlags]: ({ cpu }, child) => {
    const own = [0, 1].map((register) => cpu.ownCpuid(0x4000_0003, 0, register));
    const [low = 0, high = 0] = child ? hypervisorLeaves(cpu, child.u32(abi.CHILD_FEATURES))[3]! : own;
    return (BigInt(high >>> 0) << 32n) | BigInt(low >>> 0);
  },
  [Property.syntheticProcFeatures]: (_parent, child) => child?.u32(abi.CHILD_FEATURES) ?? SYNTHETIC_FEATURES,
  [Property.integratedSchedulerEnabled]: () => 1,
  [Property.processorVendor]: () => INTEL,
  [Property.processorXsaveFeatures]: ({ cpu }, child) => featureBank(cpu, 2, child),
  [Property.processorClFlushSize]: ({ cpu }) => (cpu.ownCpuid(1, 0, 1) >> 8) & 0xff,
  [Property.physicalAddressWidth]: ({ cpu }) => cpu.ownCpuid(0x8000_0008, 0, 0) & 0xff,
  [Property.xsaveStates]: ({ cpu }) => cpu.ownCpuid(0xd, 0, 0),
  [Property.maxXsaveDataSize]: ({ cpu }) => cpu.ownCpuid(0xd, 0, 2),
  [Property.processorClockFrequency]: () => CLOCK_FREQUENCY,
  [Property.processorFeatures0]: ({ cpu }, child) => featureBank(cpu, 0, child),
  [Property.processorFeatures1]: ({ cpu }, child) => featureBank(cpu, 1, child),
};

const OF_CHILD: Readonly<Record<number, (parent: Parent, child: Child) => number | bigint>> = {
  [Property.timeFreeze]: (_parent, child) => Number(child.isFrozen),
  [Property.referenceTime]: ({ cpu }, child) => child.timeAt(cpu.syncClock()) / NANOSECONDS_PER_UNIT,
  [Property.gpaPageAccessTracking]: (_parent, child) => child.u32(abi.CHILD_TRACKS_ACCESS),
  [Property.unimplementedMsrAction]: (_parent, child) => child.u32(abi.CHILD_IGNORES_MSRS),
  [Property.guestOsId]: (_parent, child) => child.u64(abi.CHILD_REGISTERS + GUEST_OS_ID - SHARED_REGISTERS),
};

function atMost(limit: bigint, value: bigint): bigint {
  if (value > limit) throw new HypercallError("propertyValueOutOfRange", `the property cannot be ${hex(value)}`);
  return value;
}

function changeTime(parent: Parent, child: Child, time: bigint | undefined, frozen: boolean): void {
  const now = parent.cpu.syncClock();
  child.setTime(now, time ?? child.timeAt(now), frozen);
  for (const vp of child.vps()) parent.wake(vp);
}

const SETTERS: Readonly<Record<number, (parent: Parent, child: Child, value: bigint) => void>> = {
  [Property.syntheticProcFeatures](_parent, child, value) {
    if (child.state !== "created") throw new HypercallError("invalidPartitionState", "the features are fixed at initialization");
    child.setU32(abi.CHILD_FEATURES, Number(value & BigInt(SYNTHETIC_FEATURES)));
  },
  [Property.timeFreeze]: (parent, child, value) => changeTime(parent, child, undefined, atMost(1n, value) === 1n),
  [Property.referenceTime]: (parent, child, value) =>
    changeTime(parent, child, atMost(LATEST_REFERENCE_TIME, value) * NANOSECONDS_PER_UNIT, child.isFrozen),
  [Property.gpaPageAccessTracking]: (_parent, child, value) => child.setU32(abi.CHILD_TRACKS_ACCESS, Number(atMost(1n, value))),
  [Property.unimplementedMsrAction]: (_parent, child, value) => child.setU32(abi.CHILD_IGNORES_MSRS, Number(atMost(1n, value))),
};

function unknown(code: number): HypercallError {
  return new HypercallError("unknownProperty", `there is no such property as ${hex(code)} here`);
}

function getProperty(parent: Parent, { partition, code }: { partition: bigint; code: number }): bigint {
  const child = partition === PARTITION_SELF ? undefined : parent.child(partition, ["created", "active"]);
  const value = COMMON[code]?.(parent, child) ?? (child && OF_CHILD[code]?.(parent, child));
  if (value === undefined) throw unknown(code);
  return BigInt(value);
}

export const PARTITION_CALLS = {
  createPartition: call({ header: wire.CreatePartitionInput, output: u64 }, ({ area, cpu }, { flags, disabledFeatures, isolation }) => {
    if (flags & ~KNOWN_FLAGS) throw new HypercallError("invalidParameter", `a child cannot have the flags ${hex(flags & ~KNOWN_FLAGS)}`);
    if (isolation !== 0n) throw new HypercallError("invalidParameter", "a child cannot be isolated");
    const child = area.createChild(cpu.syncClock());
    child.setU32(abi.CHILD_FLAGS, Number(flags));
    disabledFeatures.forEach((bank, index) => child.setU64(abi.CHILD_DISABLED_FEATURES + index * 8, bank));
    return child.id;
  }),

  initializePartition: call({ header: wire.PartitionInput }, (parent, { partition }) => {
    const child = parent.child(partition, ["created"]);
    child.initialize();
    for (const rule of rulesFor(parent.cpu, child)) child.cpuid.add(rule);
  }),

  finalizePartition: call({ header: wire.PartitionInput }, (parent, { partition }) =>
    parent.area.finalizeChild(parent.heldChild(partition, ["created", "active"])),
  ),

  deletePartition: call({ header: wire.PartitionInput }, (parent, { partition }) => {
    const child = parent.child(partition, ["created", "finalized"]);
    if (child.pool.deposited > 0) throw new HypercallError("operationDenied", `${child.pool.deposited} pages have not been withdrawn`);
    parent.area.finalizeChild(child);
    parent.area.deleteChild(child);
  }),

  getPartitionProperty: call({ header: wire.GetPropertyInput, output: u64 }, getProperty),

  getPartitionPropertyEx: call({ header: wire.SetPropertyInput, output: array(u64, 2) }, (parent, input) =>
    // The capabilities are a count of banks, and the one bank.
    input.partition === PARTITION_SELF && input.code === Property.vmmCapabilities
      ? [1n, wire.VMM_CAPABILITIES]
      : [getProperty(parent, input)],
  ),

  setPartitionProperty: call({ header: wire.SetPropertyInput }, (parent, { partition, code, value }) => {
    const child = parent.heldChild(partition, ["created", "active"]);
    if (!SETTERS[code]) throw unknown(code);
    SETTERS[code](parent, child, value);
  }),
} satisfies ParentCalls;
