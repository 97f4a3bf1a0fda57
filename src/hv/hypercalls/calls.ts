// What each hypercall does.

import { PAGE_SIZE } from "../../base/size.ts";
import { u32, u64, type ValueOf } from "../../base/wire.ts";
import { discardFreePages, ramWithin } from "../../memory/discard.ts";
import { FIRST_VECTOR, LAST_VECTOR } from "../device-interrupts.ts";
import type { HypercallBackend, TlbFlush } from "./backend.ts";
import { constantCall, type Hypercall, HypercallError, repCall, simpleCall } from "./call.ts";
import * as wire from "./protocol.ts";
import { readRegister, writeRegister } from "./registers.ts";

/** A mask of the first 64 processors, or a set with its banks in the variable header. */
type Processors = bigint | ValueOf<typeof wire.ProcessorSet>;

const PAGES_PER_LARGE_PAGE = 512;

function invalid(message: string): HypercallError {
  return new HypercallError("invalidParameter", message);
}

function setBits(mask: bigint): number[] {
  const bits: number[] = [];
  for (let bit = 0; mask !== 0n; bit++, mask >>= 1n) if (mask & 1n) bits.push(bit);
  return bits;
}

function allProcessors({ vpCount }: HypercallBackend): number[] {
  return Array.from({ length: vpCount }, (_, vp) => vp);
}

/** Processors that do not exist are left out. */
function members(backend: HypercallBackend, set: Processors, variableHeader: Uint8Array): number[] {
  const exists = (vp: number): boolean => vp < backend.vpCount;
  if (typeof set === "bigint") return setBits(set).filter(exists);
  if (set.format === wire.SET_ALL) return allProcessors(backend);
  if (set.format !== wire.SET_SPARSE) throw invalid(`there is no processor set format ${set.format}`);
  const banks = setBits(set.banks);
  if (variableHeader.length !== banks.length * u64.size) {
    throw new HypercallError("invalidHypercallInput", "the variable header does not match the processor set's banks");
  }
  return banks
    .flatMap((bank, index) => setBits(u64.get(variableHeader, index * u64.size, true)).map((bit) => bank * 64 + bit))
    .filter(exists);
}

export function checkVtl(vtl: number): void {
  if (vtl & 0xe0) throw invalid("reserved bits of the target VTL are set");
  if (vtl > wire.USE_TARGET_VTL) throw new HypercallError("accessDenied", "there is only VTL0");
}

function checkVector(vector: number): void {
  if (vector < FIRST_VECTOR || vector > LAST_VECTOR) throw invalid(`${vector} is not an interrupt vector`);
}

interface FlushHeader {
  readonly addressSpace: bigint;
  readonly flags: bigint;
  readonly processors: Processors;
}

function flusher(backend: HypercallBackend, header: FlushHeader, banks: Uint8Array): (range: TlbFlush["range"]) => void {
  const { flags } = header;
  if (flags >= wire.FLUSH.extendedRanges * 2n) throw invalid("unknown flush flags are set");
  // Windows asks for every processor with an empty mask.
  const everywhere = (flags & wire.FLUSH.allProcessors) !== 0n || header.processors === 0n;
  const targets = everywhere ? allProcessors(backend) : members(backend, header.processors, banks);
  const addressSpace = flags & wire.FLUSH.allAddressSpaces ? undefined : header.addressSpace;
  const nonGlobalOnly = (flags & wire.FLUSH.nonGlobalOnly) !== 0n;
  return (range) => targets.forEach((vp) => backend.flushTlb(vp, { addressSpace, nonGlobalOnly, range }));
}

function flushSpace(backend: HypercallBackend, header: FlushHeader, banks: Uint8Array): number {
  flusher(backend, header, banks)(undefined);
  return wire.HvStatus.success;
}

/** The low bits count further pages. In the extended format, bit 11 makes them 2 MiB, or with bit 12, 1 GiB. */
function decodeRange(element: bigint, extended: boolean): NonNullable<TlbFlush["range"]> {
  const low = Number(element & 0x1fffn);
  if (!extended || (low & 0x800) === 0) return { address: element & ~0xfffn, pages: (low & 0xfff) + 1 };
  const unit = low & 0x1000 ? PAGES_PER_LARGE_PAGE ** 2 : PAGES_PER_LARGE_PAGE;
  return { address: element & ~0x1f_ffffn, pages: ((low & 0x7ff) + 1) * unit };
}

function flushList(backend: HypercallBackend, header: FlushHeader, banks: Uint8Array): (element: bigint) => void {
  const flush = flusher(backend, header, banks);
  return (element) => flush(decodeRange(element, (header.flags & wire.FLUSH.extendedRanges) !== 0n));
}

function takeHeatHint({ memory }: HypercallBackend, { type }: { type: bigint }): (element: bigint) => void {
  if (type !== wire.HINT_COLD_DISCARD) throw invalid(`there is no hint of type ${type}`);
  // This bounds the work of one call.
  let bytesLeft = ramWithin(memory, { start: 0, end: Infinity });
  return (element) => {
    const { address, pages } = decodeRange(element, true);
    const length = pages * PAGE_SIZE;
    const range = { start: Number(address), end: Number(address) + length };
    if (ramWithin(memory, range) !== length) throw invalid("the free pages are not RAM");
    if ((bytesLeft -= length) < 0) throw invalid("the free pages are more than all of RAM");
    discardFreePages(memory, range);
  };
}

function sendIpi(
  backend: HypercallBackend,
  { vector, vtl, processors }: { vector: number; vtl: number; processors: Processors },
  banks: Uint8Array,
): number {
  checkVtl(vtl);
  checkVector(vector);
  for (const vp of members(backend, processors, banks)) backend.sendIpi(vp, vector);
  return wire.HvStatus.success;
}

/** Of several processors, the first gets the interrupt. */
function retargetInterrupt(backend: HypercallBackend, input: ValueOf<typeof wire.RetargetInput>, set: Uint8Array): number {
  const { deviceId, address, data, vector, processors } = input;
  if (input.partition !== wire.PARTITION_SELF) throw new HypercallError("invalidPartitionId", "no such partition");
  if (input.source !== wire.SOURCE_MSI) throw invalid("only a message-signalled interrupt can be retargeted");
  checkVector(vector);
  const banks = set.length < u64.size ? 0n : u64.get(set, 0, true);
  const [vp] = members(backend, input.flags & wire.TARGET_IS_SET ? { format: processors, banks } : processors, set.subarray(u64.size));
  if (vp === undefined) throw invalid("the interrupt has no processor to go to");
  if (!backend.retargetInterrupt({ deviceId, address, data, vector, vp })) throw invalid("there is no such device or interrupt");
  return wire.HvStatus.success;
}

function targetProcessor(backend: HypercallBackend, header: ValueOf<typeof wire.VpRegistersInput>): number {
  if (header.partition !== wire.PARTITION_SELF) throw new HypercallError("invalidPartitionId", "no such partition");
  const vp = header.vp === wire.VP_SELF ? backend.vpIndex : header.vp;
  if (vp >= backend.vpCount) throw new HypercallError("invalidVpIndex", `there is no processor ${vp}`);
  checkVtl(header.vtl);
  return vp;
}

export const HYPERCALLS: Readonly<Record<keyof typeof wire.HypercallCode, Hypercall>> = {
  flushVirtualAddressSpace: simpleCall({ header: wire.FlushInput }, flushSpace),
  flushVirtualAddressSpaceEx: simpleCall({ header: wire.FlushExInput, variableHeader: true }, flushSpace),
  flushVirtualAddressList: repCall({ header: wire.FlushInput, input: u64 }, flushList),
  flushVirtualAddressListEx: repCall({ header: wire.FlushExInput, variableHeader: true, input: u64 }, flushList),
  sendSyntheticClusterIpi: simpleCall({ header: wire.IpiInput }, sendIpi),
  sendSyntheticClusterIpiEx: simpleCall({ header: wire.IpiExInput, variableHeader: true }, sendIpi),
  retargetDeviceInterrupt: simpleCall({ header: wire.RetargetInput, variableHeader: true }, retargetInterrupt),

  notifyLongSpinWait: simpleCall({ header: wire.SpinWaitInput }, (backend) => {
    backend.giveWay();
    return wire.HvStatus.success;
  }),

  getVpRegisters: repCall({ header: wire.VpRegistersInput, input: u32, output: wire.RegisterValue }, (backend, header) => {
    const vp = targetProcessor(backend, header);
    return (name) => readRegister(backend, vp, name);
  }),

  setVpRegisters: repCall({ header: wire.VpRegistersInput, input: wire.RegisterAssignment }, (backend, header) => {
    const vp = targetProcessor(backend, header);
    return ({ name, value }) => writeRegister(backend, vp, name, value);
  }),

  postMessage: simpleCall({ header: wire.PostMessageInput }, (backend, { connectionId, type, size, payload }) => {
    if (size > payload.length) throw invalid(`a message cannot have ${size} bytes`);
    if (type === 0 || type >= wire.FIRST_HYPERVISOR_MESSAGE) throw invalid(`message type ${type} is reserved`);
    return backend.postMessage(connectionId, type, payload.subarray(0, size));
  }),

  signalEvent: simpleCall({ header: wire.SignalEventInput }, (backend, { connectionId, flag }) => backend.signalEvent(connectionId, flag)),

  extQueryCapabilities: constantCall(u64, wire.CAPABILITY_COLD_DISCARD),
  extMemoryHeatHint: repCall({ header: wire.HeatHintInput, input: u64 }, takeHeatHint),
};
