import { IO_APIC_ADDRESS } from "../../firmware/acpi/platform.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { type MemoryRange, subtractRanges } from "../../memory/range.ts";

/**
 * Linux hands out the lowest free address first, and does not keep all of video memory, at the start of the low gap, for the screen. This
 * window comes before that, so that no PCI device is put there.
 */
const PCI_WINDOW: MemoryRange = { start: 0xe000_0000, end: 0xf800_0000 };

/** The MMIO that a guest may hand out to the devices on VMBus. */
export function mmioWindows(layout: MemoryLayout): MemoryRange[] {
  return [PCI_WINDOW, ...subtractRanges(layout.mmio, [{ start: IO_APIC_ADDRESS, end: 2 ** 32 }])];
}
