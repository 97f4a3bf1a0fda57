// What the firmware measures, and when: the TCG's PC Client Platform Firmware Profile, section 3.3.4. The events are those of EDK II, in
// its order, because programs that predict PCRs expect them. Users seal secrets to the results, so they must not change between releases.

import { bytesToHex, utf8ToBytes } from "@noble/hashes/utils.js";
import { type Guid, guidToBytes } from "../../../base/guid.ts";
import { sha256 } from "../../../base/sha256.ts";
import { concatBytes, guid, struct, u64, u64Number } from "../../../base/wire.ts";
import { readAuthenticode } from "../../nvram/authenticode.ts";
import { GLOBAL_VARIABLE, KEY_VENDORS, Refusal } from "../../nvram/protocol.ts";
import { authorityOf } from "../../nvram/verify-image.ts";
import { bootVariable, MAX_BOOT_OPTIONS, numbersIn } from "../boot-variables.ts";
import { type DevicePath, encodeDevicePath } from "../device-path.ts";
import type { Firmware } from "../firmware.ts";
import { Protocol } from "../guids.ts";
import { readGptTable } from "../partitions.ts";
import { parsePe, Subsystem } from "../pe.ts";
import { mediumOf } from "../protocols/block.ts";
import { locateDevice } from "../services/protocols.ts";
import { fail } from "../status.ts";
import { encodeUcs2 } from "../text.ts";
import { EventType, measure, type Measurement } from "./event-log.ts";

const Pcr = { firmware: 0, settings: 1, drivers: 2, loaders: 4, partitions: 5, secureBoot: 7 };
/** It names no release, so that an upgrade leaves PCR 0 as it is. */
const FIRMWARE_VERSION = "tabvisor";

const VariableData = struct("measured variable", { vendor: guid, nameLength: u64Number, dataLength: u64Number });
const ImageLoad = struct("measured image", { address: u64Number, length: u64Number, linkAddress: u64, pathLength: u64Number });
const Count = struct("count", { count: u64Number });

const IMAGE_EVENTS: Readonly<Record<number, Pick<Measurement, "pcr" | "type">>> = {
  [Subsystem.application]: { pcr: Pcr.loaders, type: EventType.EV_EFI_BOOT_SERVICES_APPLICATION },
  [Subsystem.bootDriver]: { pcr: Pcr.drivers, type: EventType.EV_EFI_BOOT_SERVICES_DRIVER },
  [Subsystem.runtimeDriver]: { pcr: Pcr.drivers, type: EventType.EV_EFI_RUNTIME_SERVICES_DRIVER },
};

const ACTIONS = {
  calling: [Pcr.loaders, "Calling EFI Application from Boot Option"],
  returning: [Pcr.loaders, "Returning from EFI Application from Boot Option"],
  exiting: [Pcr.partitions, "Exit Boot Services Invocation"],
  exited: [Pcr.partitions, "Exit Boot Services Returned with Success"],
} as const;

function variableEvent(name: string, vendor: Guid, data: Uint8Array): Uint8Array {
  return concatBytes([
    VariableData.encode({ vendor, nameLength: name.length, dataLength: data.length }),
    encodeUcs2(name).subarray(0, -2),
    data,
  ]);
}

/** The name of the variable in such an event. */
export function variableNameIn(event: Uint8Array): Uint8Array {
  return event.subarray(VariableData.size, VariableData.size + 2 * VariableData.read(event).nameLength);
}

function measureSeparator(fw: Firmware, pcr: number): Promise<void> {
  return measure(fw, { pcr, type: EventType.EV_SEPARATOR, event: new Uint8Array(4), description: "" });
}

/** Measures something at most once in a boot. */
async function measureOnce(fw: Firmware, key: string, make: () => Promise<Measurement | undefined>): Promise<void> {
  if (!fw.eventLog || fw.eventLog.once.includes(key)) return;
  const measurement = await make();
  if (!measurement) return;
  fw.eventLog.once.push(key);
  await measure(fw, measurement);
}

export function measureAction(fw: Firmware, action: keyof typeof ACTIONS): Promise<void> {
  const [pcr, description] = ACTIONS[action];
  return measure(fw, { pcr, type: EventType.EV_EFI_ACTION, event: utf8ToBytes(description), description });
}

/** The firmware itself, Secure Boot's policy, and the boot entries. A key list that is missing is measured as empty. */
export async function measureConfiguration(fw: Firmware): Promise<void> {
  const nvram = fw.host.nvram();
  await measure(fw, {
    pcr: Pcr.firmware,
    type: EventType.EV_S_CRTM_VERSION,
    event: encodeUcs2(FIRMWARE_VERSION),
    description: FIRMWARE_VERSION,
  });
  for (const [name, vendor] of Object.entries({ SecureBoot: GLOBAL_VARIABLE, ...KEY_VENDORS })) {
    const data = nvram.find(name, vendor)?.data;
    if (!data && (name === "dbt" || name === "dbr")) continue;
    const event = variableEvent(name, vendor, data ?? new Uint8Array());
    await measure(fw, { pcr: Pcr.secureBoot, type: EventType.EV_EFI_VARIABLE_DRIVER_CONFIG, event, description: name });
  }
  await measureSeparator(fw, Pcr.secureBoot);
  for (const name of ["BootOrder", ...numbersIn(nvram, "BootOrder").slice(0, MAX_BOOT_OPTIONS).map(bootVariable)]) {
    const data = nvram.find(name)?.data;
    const type = EventType.EV_EFI_VARIABLE_BOOT;
    if (data) await measure(fw, { pcr: Pcr.settings, type, event: variableEvent(name, GLOBAL_VARIABLE, data), data, description: name });
  }
}

/** The separators end the firmware's own part of each PCR. An option that could not even be loaded leaves no trace. */
export async function measureFirstAttempt(fw: Firmware): Promise<void> {
  if (!fw.eventLog || fw.eventLog.separated) return;
  fw.eventLog.separated = true;
  await measureAction(fw, "calling");
  for (let pcr = 0; pcr < Pcr.secureBoot; pcr++) await measureSeparator(fw, pcr);
}

/** The entry of db that has allowed an image. A built guest's kernel is allowed by none. */
async function measureAuthority(fw: Firmware, file: Uint8Array): Promise<void> {
  const entry = await authorityOf(file, fw.host.nvram().keys("db"));
  if (!entry) return;
  const event = variableEvent("db", KEY_VENDORS.db, concatBytes([guidToBytes(entry.owner), entry.data]));
  const measurement = { pcr: Pcr.secureBoot, type: EventType.EV_EFI_VARIABLE_AUTHORITY, event, description: "db" };
  await measureOnce(fw, bytesToHex(await sha256(event)), async () => measurement);
}

/** The partition table of the first disk that an image comes from. */
function measurePartitions(fw: Firmware, path: DevicePath): Promise<void> {
  return measureOnce(fw, "partitions", async () => {
    const handle = locateDevice(fw, Protocol.devicePath, path)?.installed.handle;
    const volume = fw.devices.find((device) => device.handle === handle && device.partition);
    const disk = fw.devices.find(({ lun, partition }) => lun === volume?.lun && !partition);
    const table = disk && (await readGptTable(mediumOf(fw, disk)));
    if (!table) return undefined;
    const event = concatBytes([table.header, Count.encode({ count: table.entries.length }), ...table.entries]);
    return { pcr: Pcr.partitions, type: EventType.EV_EFI_GPT_EVENT, event, description: disk.name };
  });
}

/** The bytes of a PE image that its measurement covers, which are those that a signature does. */
export function measuredPartOf(file: Uint8Array): Uint8Array {
  try {
    return readAuthenticode(file).hashed;
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    return fail("UNSUPPORTED", `it cannot be measured: ${error.message}`);
  }
}

/** Call it for an image that the firmware has allowed. `address` is where its file is in memory. */
export async function measureImage(fw: Firmware, name: string, path: DevicePath, address: number, file: Uint8Array): Promise<void> {
  if (!fw.eventLog) return;
  const [{ subsystem, base }, data, pathBytes] = [parsePe(file), measuredPartOf(file), encodeDevicePath(path)];
  if (fw.host.nvram().secureBoot) await measureAuthority(fw, file);
  await measurePartitions(fw, path);
  const event = concatBytes([
    ImageLoad.encode({ address, length: file.length, linkAddress: base, pathLength: pathBytes.length }),
    pathBytes,
  ]);
  await measure(fw, { ...IMAGE_EVENTS[subsystem]!, event, data, description: name });
}
