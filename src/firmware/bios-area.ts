// What a PC keeps between 640 KiB and 1 MiB, where a guest that boots without UEFI looks for its tables.

import type { MemoryRange } from "../memory/range.ts";
import { RESET_PORT, RESET_VALUE } from "./acpi/platform.ts";
import { buildAcpi, type Platform } from "./acpi/tables.ts";
import { buildSmbios } from "./smbios.ts";

export const BIOS_AREA: MemoryRange = { start: 0xa_0000, end: 0x10_0000 };
/** Room for a loader's data that the kernel would otherwise cut out of its RAM. */
export const LOADER_DATA_ADDRESS = 0xd_f000;
export const RSDP_ADDRESS = 0xe_0000;
const SMBIOS_ADDRESS = 0xf_0000;
const RESET_VECTOR = 0xf_fff0;

/** Linux reboots by jumping to the reset vector in real mode, so the code there resets the machine. */
const RESET_CODE = [
  [0xba, RESET_PORT & 0xff, RESET_PORT >> 8], // mov dx, RESET_PORT
  [0xb0, RESET_VALUE], // mov al, RESET_VALUE
  [0xee], // out dx, al
  [0xf4], // hlt
  [0xeb, 0xfd], // jmp back to the hlt
].flat();

export function buildBiosArea(platform: Platform): Uint8Array {
  const area = new Uint8Array(BIOS_AREA.end - BIOS_AREA.start);
  const at = (address: number): number => address - BIOS_AREA.start;
  area.subarray(at(RSDP_ADDRESS), at(SMBIOS_ADDRESS)).set(buildAcpi(RSDP_ADDRESS, platform));
  area.set(buildSmbios(SMBIOS_ADDRESS, platform), at(SMBIOS_ADDRESS));
  area.set(RESET_CODE, at(RESET_VECTOR));
  return area;
}
