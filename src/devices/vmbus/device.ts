import * as aml from "../../firmware/acpi/aml.ts";
import { IO_APIC_ADDRESS } from "../../firmware/acpi/platform.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { subtractRanges } from "../../memory/range.ts";
import { VmbusServer } from "../../vmbus/server.ts";
import type { DeviceContext } from "../device.ts";

export function create({ partition: { memory, synic } }: DeviceContext): VmbusServer {
  return new VmbusServer({ memory, synic });
}

/** As on Hyper-V, the bus sits in a module device whose resources are the MMIO that it may hand out. */
export function acpi(_: unknown, layout: MemoryLayout): aml.Aml[] {
  const windows = subtractRanges(layout.mmio, [{ start: IO_APIC_ADDRESS, end: 2 ** 32 }]);
  return [
    aml.device(
      "VMOD",
      aml.name("_HID", aml.string("ACPI0004")),
      aml.name("_UID", aml.integer(0)),
      aml.name("_CRS", aml.resources(...windows.map(aml.memoryWindow))),
      aml.device("VMBS", aml.name("_HID", aml.string("VMBUS")), aml.name("_UID", aml.integer(0)), aml.name("_CRS", aml.resources())),
    ),
  ];
}
