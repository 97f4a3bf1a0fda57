import * as aml from "../../firmware/acpi/aml.ts";
import type { MemoryLayout } from "../../memory/layout.ts";
import { VmbusServer } from "../../vmbus/server.ts";
import type { DeviceContext } from "../device.ts";
import { mmioWindows } from "./windows.ts";

export function create({ partition: { memory, synic } }: DeviceContext): VmbusServer {
  return new VmbusServer({ memory, synic });
}

/** As on Hyper-V, the bus sits in a module device whose resources are the MMIO that it may hand out. */
export function acpi(_: unknown, layout: MemoryLayout): aml.Aml[] {
  return [
    aml.device(
      "VMOD",
      aml.name("_HID", aml.string("ACPI0004")),
      aml.name("_UID", aml.integer(0)),
      aml.name("_CRS", aml.resources(...mmioWindows(layout).map(aml.memoryWindow))),
      aml.device("VMBS", aml.name("_HID", aml.string("VMBUS")), aml.name("_UID", aml.integer(0)), aml.name("_CRS", aml.resources())),
    ),
  ];
}
