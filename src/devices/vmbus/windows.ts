import { IO_APIC_ADDRESS } from "../../firmware/acpi/platform.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { type MemoryRange, subtractRanges } from "../../memory/range.ts";

/** The MMIO that a guest may hand out to the devices on VMBus. */
export function mmioWindows(layout: MemoryLayout): MemoryRange[] {
  return subtractRanges(layout.mmio, [{ start: IO_APIC_ADDRESS, end: 2 ** 32 }]);
}
