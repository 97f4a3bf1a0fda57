import { PM_TIMER_PORT } from "../../abi/hv-shared.ts";
import type { Guid } from "../../base/guid.ts";
import { alignUp } from "../../base/size.ts";
import { array, ascii, concatBytes, reserved, struct, u8, u16, u32, u64Number } from "../../base/wire.ts";
import type { Framebuffer } from "../framebuffer.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import type { Aml } from "./aml.ts";
import { buildDsdt, processorNodes } from "./dsdt.ts";
import { RESET_PORT, RESET_VALUE, RTC_CENTURY_REGISTER, SLEEP_CONTROL_PORT, SLEEP_STATUS_PORT } from "./platform.ts";
import { checksum, OEM_ID, table } from "./table.ts";
import { buildMadt, buildSlit, buildSrat } from "./topology.ts";

/** What tells one machine from another in the SMBIOS tables. */
export interface SmbiosValues {
  readonly uuid?: Guid;
  readonly serialNumber?: string;
  readonly assetTag?: string;
  /** Messages from the host to the guest's programs. Each gets a structure of its own. */
  readonly oemStrings?: readonly string[];
}

/** The machine that the firmware's tables describe. */
export interface Platform {
  readonly layout: MemoryLayout;
  /** The default is 1. */
  readonly processorCount?: number;
  /** The nodes on the system bus, which the devices supply. */
  readonly devices?: readonly Aml[];
  /** The tables that the devices supply. */
  readonly tables?: readonly Uint8Array[];
  /** Present if the machine has a screen. */
  readonly framebuffer?: Framebuffer;
  /** A machine knows these values only once its files are open, so they are asked for when the tables are written. */
  readonly smbios?: () => SmbiosValues;
}

const TABLE_ALIGNMENT = 16;

export const Rsdp = struct("RSDP", {
  signature: ascii(8),
  checksum: u8,
  oemId: ascii(6),
  revision: u8,
  rsdt: u32,
  length: u32,
  xsdt: u64Number,
  extendedChecksum: u8,
  padding: reserved(3),
});

const Register = struct("generic address", { space: u8, bits: u8, firstBit: u8, accessSize: u8, address: u64Number });

/** Revision 6. A hardware-reduced machine needs none of the fixed register blocks, but programs time the TSC by the PM timer. */
const Fadt = struct("FADT", {
  facs: u32,
  dsdt: u32,
  commandsAndPowerBlocks: reserved(32),
  pmTimer: u32,
  eventBlocksAndLengths: reserved(11),
  pmTimerLength: u8,
  latenciesAndAlarms: reserved(16),
  century: u8,
  bootFlags: u16,
  padding: reserved(1),
  flags: u32,
  reset: Register,
  resetValue: u8,
  armBootFlags: u16,
  minorVersion: u8,
  extendedFacs: u64Number,
  extendedDsdt: u64Number,
  extendedPowerBlocks: reserved(60),
  extendedPmTimer: Register,
  extendedEventBlocks: reserved(24),
  sleepControl: Register,
  sleepStatus: Register,
  hypervisor: ascii(8),
});
const FADT_FLAGS = { wbinvd: 1, noPowerButton: 1 << 4, noSleepButton: 1 << 5, wideTimer: 1 << 8, reset: 1 << 10, reduced: 1 << 20 };
const BOOT_NO_VGA = 4;

function buildFadt(dsdt: number): Uint8Array {
  const bytePort = { space: 1, bits: 8, accessSize: 1 };
  return table("FACP", 6, [
    Fadt.encode({
      pmTimer: PM_TIMER_PORT,
      pmTimerLength: 4,
      extendedPmTimer: { space: 1, bits: 32, accessSize: 3, address: PM_TIMER_PORT },
      century: RTC_CENTURY_REGISTER,
      bootFlags: BOOT_NO_VGA,
      flags: Object.values(FADT_FLAGS).reduce((all, flag) => all | flag),
      reset: { ...bytePort, address: RESET_PORT },
      resetValue: RESET_VALUE,
      minorVersion: 3,
      extendedDsdt: dsdt,
      sleepControl: { ...bytePort, address: SLEEP_CONTROL_PORT },
      sleepStatus: { ...bytePort, address: SLEEP_STATUS_PORT },
      hypervisor: "MsHyperV",
    }),
  ]);
}

/** The RSDT is for small kernels that know only ACPI 1. Both it and the XSDT list the same tables. */
function buildRoot(signature: "RSDT" | "XSDT", addresses: readonly number[]): Uint8Array {
  const Entries = struct(signature, { addresses: array(signature === "RSDT" ? u32 : u64Number, addresses.length) });
  return table(signature, 1, [Entries.encode({ addresses })]);
}

/** All the tables as one block, for guest address `base` (16-byte aligned, below 4 GiB). The RSDP is first. */
export function buildAcpi(base: number, { layout, processorCount = 1, devices = [], tables: others = [] }: Platform): Uint8Array {
  const parts: Uint8Array[] = [];
  let end = base;
  const place = (bytes: Uint8Array): number => {
    const address = alignUp(end, TABLE_ALIGNMENT);
    parts.push(new Uint8Array(address - end), bytes);
    end = address + bytes.length;
    return address;
  };

  const rsdp = new Uint8Array(Rsdp.size);
  place(rsdp);
  const tables = [buildFadt(place(buildDsdt([...processorNodes(processorCount), ...devices]))), buildMadt(processorCount)];
  if (layout.ram.some(({ node }) => node > 0)) tables.push(buildSrat(layout, processorCount), buildSlit(layout));
  const addresses = [...tables, ...others].map(place);
  const rsdt = place(buildRoot("RSDT", addresses));
  const xsdt = place(buildRoot("XSDT", addresses));
  Rsdp.write(rsdp, { signature: "RSD PTR ", oemId: OEM_ID, revision: 2, rsdt, length: Rsdp.size, xsdt });
  Rsdp.write(rsdp, { checksum: checksum(rsdp.subarray(0, Rsdp.offsets.length)) });
  Rsdp.write(rsdp, { extendedChecksum: checksum(rsdp) });
  return concatBytes(parts);
}
