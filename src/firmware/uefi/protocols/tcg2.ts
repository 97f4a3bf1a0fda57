// EFI_TCG2_PROTOCOL, through which loaders measure what they load: the TCG EFI Protocol Specification, section 6.

import { reserved, struct, u8, u16, u32 } from "../../../base/wire.ts";
import type { Firmware, Service, ServiceTable } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import type { FirmwareTpm } from "../host.ts";
import { measuredPartOf, variableNameIn } from "../measure/boot.ts";
import { createEventLog, EventType, HASHES, LOG_SIZE, measure } from "../measure/event-log.ts";
import { fail } from "../status.ts";
import { decodeUcs2 } from "../text.ts";

const Capability = struct("TCG2 capability", {
  size: u8,
  structureMajor: u8,
  structureMinor: u8,
  protocolMajor: u8,
  protocolMinor: u8,
  gap: reserved(3),
  hashes: u32,
  logFormats: u32,
  present: u16,
  maxCommandSize: u16,
  maxResponseSize: u16,
  secondGap: reserved(2),
  manufacturer: u32,
  bankCount: u32,
  activeBanks: u32,
});
/** Version 1.0 of the structure ends before the banks. */
const OLD_CAPABILITY_SIZE = Capability.offsets.bankCount;
const EventHeader = struct("TCG2 event", { size: u32, headerSize: u32, version: u16, pcr: u32, type: u32 });
const CRYPTO_AGILE_LOG = 2;
const [EXTEND_ONLY, PE_IMAGE] = [0x1, 0x10];
const PCR_COUNT = 24;
const MAX_DESCRIBED_BYTES = 512;

function tpmOf({ host, eventLog }: Firmware): FirmwareTpm {
  return (eventLog && host.tpm?.()) ?? fail("DEVICE_ERROR", "the machine has no TPM");
}

function activeBanks(fw: Firmware): number {
  return tpmOf(fw).banks.reduce((all, hash) => all | HASHES[hash]!.bit, 0);
}

/** Loaders describe most of their events in ASCII or in UCS-2. A tagged event has a tag and a size before its text. */
function describeEvent(type: number, event: Uint8Array): string {
  if (type === EventType.EV_EFI_VARIABLE_AUTHORITY && event.length >= 32)
    return decodeUcs2(variableNameIn(event).slice(0, MAX_DESCRIBED_BYTES));
  const start = type === EventType.EV_EVENT_TAG ? 8 : 0;
  const text = String.fromCharCode(...event.subarray(start, MAX_DESCRIBED_BYTES).filter(Boolean));
  return /^[\t\n -~]*$/.test(text) ? text.replace(/\s+/g, " ").trim() : "";
}

const getCapability: Service = (fw, call) => {
  const [address, { banks, manufacturer, maxMessageSize }] = [call.required(1), tpmOf(fw)];
  const room = fw.space.get(address, u8);
  if (room < OLD_CAPABILITY_SIZE) {
    fw.space.set(address, u8, Capability.size);
    fail("BUFFER_TOO_SMALL", `the capability needs ${Capability.size} bytes`);
  }
  const [size, minor] = room < Capability.size ? [OLD_CAPABILITY_SIZE, 0] : [Capability.size, 1];
  const capability = Capability.encode({
    size,
    structureMajor: 1,
    structureMinor: minor,
    protocolMajor: 1,
    protocolMinor: minor,
    hashes: activeBanks(fw),
    logFormats: CRYPTO_AGILE_LOG,
    present: 1,
    maxCommandSize: maxMessageSize,
    maxResponseSize: maxMessageSize,
    manufacturer,
    bankCount: banks.length,
    activeBanks: activeBanks(fw),
  });
  fw.space.write(address, capability.subarray(0, size));
};

const getEventLog: Service = (fw, call) => {
  const log = fw.eventLog ?? fail("DEVICE_ERROR", "the machine has no TPM");
  if (call.u32(1) !== CRYPTO_AGILE_LOG) fail("INVALID_PARAMETER", "the only log is the crypto agile one");
  call.output(2, log.address);
  call.output(3, log.address + log.lastEntry);
  if (call.pointer(4)) fw.space.set(call.pointer(4), u8, Number(log.truncated));
  log.handedOver = true;
};

const hashLogExtendEvent: Service = async (fw, call) => {
  const [flags, length, address] = [call.u32(1), call.size(3), call.required(4)];
  const { size, headerSize, pcr, type } = fw.space.get(address, EventHeader);
  const start = u32.size + headerSize;
  const informs = type === EventType.EV_NO_ACTION;
  if (start < EventHeader.size || size < start || size > LOG_SIZE) fail("INVALID_PARAMETER", "the event has an impossible size");
  if (pcr >= PCR_COUNT && !informs) fail("INVALID_PARAMETER", `there is no PCR ${pcr}`);
  const event = fw.space.read(address + start, size - start);
  const given = informs || length === 0 ? new Uint8Array() : fw.space.read(call.required(2), length);
  const [data, logged] = [flags & PE_IMAGE ? measuredPartOf(given) : given, !(flags & EXTEND_ONLY)];
  tpmOf(fw);
  await measure(
    fw,
    { pcr, type, event, data, description: flags & PE_IMAGE ? "an image that a loader has checked" : describeEvent(type, event) },
    { logged },
  );
  if (logged && fw.eventLog?.truncated) fail("VOLUME_FULL", "the event log is full");
};

const submitCommand: Service = async (fw, call) => {
  const [tpm, size, input, room, output] = [tpmOf(fw), call.u32(1), call.required(2), call.u32(3), call.required(4)];
  if (size === 0 || size > tpm.maxMessageSize) fail("INVALID_PARAMETER", `a command has 1 to ${tpm.maxMessageSize} bytes`);
  const response = await tpm.submit(fw.space.read(input, size));
  if (response.length > room) fail("BUFFER_TOO_SMALL", `the response has ${response.length} bytes`);
  fw.space.write(output, response);
};

export const TCG2: ServiceTable = {
  GetCapability: getCapability,
  GetEventLog: getEventLog,
  HashLogExtendEvent: hashLogExtendEvent,
  SubmitCommand: submitCommand,
  GetActivePcrBanks: (fw, call) => fw.space.set(call.required(1), u32, activeBanks(fw)),
  SetActivePcrBanks: (fw, call) => void (call.u32(1) === activeBanks(fw) || fail("UNSUPPORTED", "the TPM's banks are fixed")),
  // No change of banks is ever pending.
  GetResultOfSetActivePcrBanks: ({ space }, call) => [call.required(1), call.required(2)].forEach((address) => space.set(address, u32, 0)),
};

export function installTcg2(fw: Firmware): void {
  const tpm = fw.host.tpm?.();
  if (!tpm) return;
  fw.eventLog = createEventLog(fw, tpm);
  fw.handles.install(0, [[Protocol.tcg2, fw.storeInterface(TCG2)]]);
}
