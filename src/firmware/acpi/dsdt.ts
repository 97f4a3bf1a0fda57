import type { MemoryLayout } from "../../memory/layout.ts";
import { subtractRanges } from "../../memory/range.ts";
import * as aml from "./aml.ts";
import { GENERATION_ID, IO_APIC_ADDRESS, RTC, SERIAL_PORTS, SLEEP_TYPE_OFF } from "./platform.ts";
import { table } from "./table.ts";

function isaDevice(name: string, id: string, unit: number, ports: aml.Aml, irq: number): aml.Aml {
  return aml.device(
    name,
    aml.name("_HID", aml.eisaId(id)),
    aml.name("_UID", aml.integer(unit)),
    aml.name("_CRS", aml.resources(ports, aml.isaInterrupt(irq))),
  );
}

/** As on Hyper-V, the bus sits in a module device whose resources are the MMIO that it may hand out. */
function vmbus(layout: MemoryLayout): aml.Aml {
  const windows = subtractRanges(layout.mmio, [{ start: IO_APIC_ADDRESS, end: 2 ** 32 }]);
  return aml.device(
    "VMOD",
    aml.name("_HID", aml.string("ACPI0004")),
    aml.name("_UID", aml.integer(0)),
    aml.name("_CRS", aml.resources(...windows.map(aml.memoryWindow))),
    aml.device(
      "VMBS",
      aml.name("_HID", aml.string("VMBUS")),
      aml.name("_UID", aml.integer(0)),
      aml.name("_CRS", aml.resources()),
    ),
  );
}

/** Hardware-reduced ACPI has no GPEs, so a generic event device tells the guest of a new ID. */
function generationId(): aml.Aml[] {
  const changed = 0x80;
  return [
    aml.device(
      "GENC",
      aml.name("_HID", aml.string("VMGENCTR")),
      aml.name("_CID", aml.string("VM_Gen_Counter")),
      aml.name("_DDN", aml.string("VM_Gen_Counter")),
      aml.name("ADDR", aml.list(aml.integer(GENERATION_ID.address), aml.integer(0))),
    ),
    aml.device(
      "GED0",
      aml.name("_HID", aml.string("ACPI0013")),
      aml.name("_CRS", aml.resources(aml.interrupt(GENERATION_ID.irq, "edge"))),
      aml.method("_EVT", 1, aml.notify("\\_SB.GENC", changed)),
    ),
  ];
}

/** `devices` go on the system bus, after the machine's own. */
export function buildDsdt(layout: MemoryLayout, devices: readonly aml.Aml[] = []): Uint8Array {
  const serial = SERIAL_PORTS.map(({ port, irq }, index) =>
    isaDevice(`UAR${index + 1}`, "PNP0501", index + 1, aml.ioPorts(port, 8), irq),
  );
  const rtc = isaDevice("RTC0", "PNP0B00", 0, aml.ioPorts(RTC.port, 2), RTC.irq);
  return table("DSDT", 2, [
    aml.name("\\_S5", aml.list(aml.integer(SLEEP_TYPE_OFF), aml.integer(0))),
    aml.scope("\\_SB", vmbus(layout), ...serial, rtc, ...generationId(), ...devices),
  ]);
}
