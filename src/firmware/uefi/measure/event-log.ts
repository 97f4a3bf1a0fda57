// The log of what has been measured into the TPM, in the crypto agile format of the TCG's PC Client Platform Firmware Profile, section 10.

import { KiB } from "../../../base/size.ts";
import { ascii, bytes, concatBytes, struct, u8, u16, u32, u64Number } from "../../../base/wire.ts";
import type { Firmware } from "../firmware.ts";
import { ConfigurationTable } from "../guids.ts";
import type { FirmwareTpm } from "../host.ts";
import { MemoryType } from "../pages.ts";
import type { Saved } from "../saved.ts";
import type { EventLog } from "../state_pb.ts";
import { fail } from "../status.ts";
import { setConfigurationTable } from "../tables.ts";

// oxfmt-ignore
export const EventType = {
  EV_NO_ACTION: 3, EV_SEPARATOR: 4, EV_EVENT_TAG: 6, EV_S_CRTM_VERSION: 8, EV_IPL: 13, EV_EFI_VARIABLE_DRIVER_CONFIG: 0x8000_0001,
  EV_EFI_VARIABLE_BOOT: 0x8000_0002, EV_EFI_BOOT_SERVICES_APPLICATION: 0x8000_0003, EV_EFI_BOOT_SERVICES_DRIVER: 0x8000_0004,
  EV_EFI_RUNTIME_SERVICES_DRIVER: 0x8000_0005, EV_EFI_GPT_EVENT: 0x8000_0006, EV_EFI_ACTION: 0x8000_0007,
  EV_EFI_VARIABLE_AUTHORITY: 0x8000_00e0,
} as const;

/** By the TPM's number for each: its name in WebCrypto, its size, and its bit in the protocol's sets of banks. */
export const HASHES: Readonly<Record<number, { name: string; size: number; bit: number }>> = {
  0x04: { name: "SHA-1", size: 20, bit: 1 },
  0x0b: { name: "SHA-256", size: 32, bit: 2 },
  0x0c: { name: "SHA-384", size: 48, bit: 4 },
};

/** There is room for a full store of keys, and for as much again. */
export const LOG_SIZE = 512 * KiB;
export const FINAL_TABLE_SIZE = 64 * KiB;
const MAX_DESCRIPTION = 200;

/** The first event has the format of TPM 1.2, and says which digests the others have. */
const FirstEvent = struct("first event", { pcr: u32, type: u32, digest: bytes(20), size: u32 });
const SpecId = struct("specification ID", {
  signature: ascii(16),
  platformClass: u32,
  minorVersion: u8,
  majorVersion: u8,
  errata: u8,
  pointerWords: u8,
  hashCount: u32,
});
const HashEntry = struct("hash and size", { hash: u16, size: u16 });
const EventStart = struct("event", { pcr: u32, type: u32, digestCount: u32 });
const HashId = struct("hash", { hash: u16 });
const Size = struct("size", { size: u32 });
const FinalTable = struct("final events table", { version: u64Number, count: u64Number });

export interface Measurement {
  readonly pcr: number;
  readonly type: number;
  /** What the log says of it. */
  readonly event: Uint8Array;
  /** What is hashed, if that is not the event itself. */
  readonly data?: Uint8Array;
  /** For people to read. */
  readonly description: string;
}

export function createEventLog({ pages, memory, globals }: Firmware, { banks }: FirmwareTpm): Saved<EventLog> {
  const id = SpecId.encode({ signature: "Spec ID Event03", majorVersion: 2, pointerWords: 2, hashCount: banks.length });
  const event = concatBytes([id, ...banks.map((hash) => HashEntry.encode({ hash, size: HASHES[hash]!.size })), [0]]);
  const first = concatBytes([FirstEvent.encode({ type: EventType.EV_NO_ACTION, size: event.length }), event]);
  const address = pages.allocate(MemoryType.bootData, LOG_SIZE, { internal: true });
  const finalTable = pages.allocate(MemoryType.acpiNvs, FINAL_TABLE_SIZE, { internal: true });
  memory.write(address, first);
  memory.write(finalTable, FinalTable.encode({ version: 1 }));
  setConfigurationTable(memory, globals.data, ConfigurationTable.finalEvents, finalTable);
  const unused = { lastEntry: 0, truncated: false, handedOver: false, finalCount: 0, separated: false, once: [], entries: [] };
  return { address, size: first.length, finalTable, finalSize: FinalTable.size, ...unused };
}

/** An operating system copies the log before boot services end. It finds the events that come after that in the final events table. */
function appendFinal({ memory }: Firmware, log: Saved<EventLog>, entry: Uint8Array): void {
  log.truncated ||= log.finalSize + entry.length > FINAL_TABLE_SIZE;
  if (log.truncated) return;
  memory.write(log.finalTable + log.finalSize, entry);
  log.finalSize += entry.length;
  memory.write(log.finalTable, FinalTable.encode({ version: 1, count: ++log.finalCount }));
}

/** Each of `digests` begins with the number of its hash. */
function append(fw: Firmware, log: Saved<EventLog>, { pcr, type, event, description }: Measurement, digests: Uint8Array[]): void {
  const entry = concatBytes([
    EventStart.encode({ pcr, type, digestCount: digests.length }),
    ...digests,
    Size.encode({ size: event.length }),
    event,
  ]);
  log.truncated ||= log.size + entry.length > LOG_SIZE;
  if (log.truncated) return;
  fw.memory.write(log.address + log.size, entry);
  Object.assign(log, { lastEntry: log.size, size: log.size + entry.length });
  log.entries.push({ pcr, type, description: description.slice(0, MAX_DESCRIPTION) });
  if (log.handedOver) appendFinal(fw, log, entry);
}

/** Extends the PCR even if the log is full, so that nothing runs unmeasured. It does nothing on a machine without a TPM. */
export async function measure(fw: Firmware, measurement: Measurement, { logged = true } = {}): Promise<void> {
  const [tpm, log] = [fw.host.tpm?.(), fw.eventLog];
  if (!tpm || !log) return;
  const { pcr, type, event, data = event } = measurement;
  // An event of this type only informs. It has no digests, and extends nothing.
  const informs = type === EventType.EV_NO_ACTION;
  const digests = await Promise.all(
    tpm.banks.map(async (hash) => {
      const { name, size } = HASHES[hash]!;
      return informs ? new Uint8Array(size) : new Uint8Array(await crypto.subtle.digest(name, data as Uint8Array<ArrayBuffer>));
    }),
  );
  if (!informs && !(await tpm.extend(pcr, digests))) fail("DEVICE_ERROR", `the TPM refused to extend PCR ${pcr}`);
  const tagged = tpm.banks.map((hash, bank) => concatBytes([HashId.encode({ hash }), digests[bank]!]));
  if (logged) append(fw, log, measurement, tagged);
}
