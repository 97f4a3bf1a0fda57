// The Boot#### variables and their order. As Hyper-V's firmware does, this one keeps an entry for each drive that it could boot from, so
// that a system which boots by the removable path has a BootCurrent, and can name its drive in BootOrder and BootNext.

import { guidToBytes } from "../../base/guid.ts";
import { u16 } from "../../base/wire.ts";
import { sameBytes } from "../nvram/bytes.ts";
import { ACCESS_ATTRIBUTES, Attribute, GLOBAL_VARIABLE } from "../nvram/protocol.ts";
import type { Nvram } from "../nvram/variable-services.ts";
import { Node } from "./device-path.ts";
import type { Firmware } from "./firmware.ts";
import { encodeLoadOption, LOAD_OPTION_ACTIVE } from "./load-option.ts";
import type { Device } from "./protocols/block.ts";
import { pathOf } from "./services/protocols.ts";

export const MAX_BOOT_OPTIONS = 64;
/** The drives' entries have the numbers from here, plus their LUNs. That leaves the low numbers to the systems that are installed. */
const FIRST_DRIVE_ENTRY = 0x2000;
const MAX_DRIVE_ENTRIES = 16;
/** An entry that firmware has made for a device ends with this data, in EDK II and here. */
const AUTOMATIC = guidToBytes("8108ac4e-9f11-4d59-850e-e21a522c59b2");

export function bootVariable(number: number): string {
  return `Boot${number.toString(16).toUpperCase().padStart(4, "0")}`;
}

/** The distinct numbers that BootOrder or BootNext holds. */
export function numbersIn(nvram: Nvram, variable: string): number[] {
  const data = nvram.find(variable)?.data ?? new Uint8Array();
  return [...new Set(Array.from({ length: data.length >> 1 }, (_, index) => u16.get(data, index * 2, true)))];
}

/** The LUN that a boot entry stands for, if it is one of the firmware's own. */
export function driveOfEntry(nvram: Nvram, number: number): number | undefined {
  const data = nvram.find(bootVariable(number))?.data;
  return number >> 8 === FIRST_DRIVE_ENTRY >> 8 && data && sameBytes(data.subarray(-AUTOMATIC.length), AUTOMATIC)
    ? number & 0xff
    : undefined;
}

function store(nvram: Nvram, name: string, data: Uint8Array): Promise<void> {
  return nvram.inject({ name, vendor: GLOBAL_VARIABLE, attributes: ACCESS_ATTRIBUTES | Attribute.NON_VOLATILE, data });
}

/** The attributes of an entry that exists are kept, because the guest may have made it inactive. */
function driveEntry(fw: Firmware, { handle, lun }: Device, existing: Uint8Array | undefined): Uint8Array {
  const attributes = existing?.[0] ?? LOAD_OPTION_ACTIVE;
  const path = pathOf(fw, handle) ?? [];
  const bus = path.at(-1)?.kind === Node.nvme ? "NVMe" : "SCSI";
  return encodeLoadOption({ attributes, description: `EFI ${bus} Device, LUN ${lun}`, path, data: AUTOMATIC });
}

/** Gives each drive with a FAT volume an entry, and removes those of drives that have gone. If nothing has changed, nothing is written. */
export async function updateDriveEntries(fw: Firmware): Promise<void> {
  const nvram = fw.host.nvram();
  const bootable = fw.devices.filter(({ partition, lun }) => !partition && fw.devices.some((volume) => volume.lun === lun && volume.fat));
  const drives = bootable.slice(0, MAX_DRIVE_ENTRIES);
  const gone = Array.from({ length: 256 }, (_, lun) => FIRST_DRIVE_ENTRY + lun).filter(
    (number) => driveOfEntry(nvram, number) !== undefined && !drives.some(({ lun }) => FIRST_DRIVE_ENTRY + lun === number),
  );
  const before = numbersIn(nvram, "BootOrder");
  const order = before.filter((number) => !gone.includes(number));
  for (const drive of drives) {
    const number = FIRST_DRIVE_ENTRY + drive.lun;
    const existing = nvram.find(bootVariable(number))?.data;
    if (existing && driveOfEntry(nvram, number) === undefined) continue;
    await store(nvram, bootVariable(number), driveEntry(fw, drive, existing));
    if (order.includes(number)) continue;
    // A disk that a system has just been installed on must not come after the installer's drive, if that has a higher LUN.
    const next = order.findIndex((other) => (driveOfEntry(nvram, other) ?? -1) > drive.lun);
    order.splice(next < 0 ? order.length : next, 0, number);
  }
  if (order.length === 0) await nvram.remove("BootOrder");
  else if (order.join() !== before.join()) await store(nvram, "BootOrder", new Uint8Array(Uint16Array.from(order).buffer));
  for (const number of gone) await nvram.remove(bootVariable(number));
}
