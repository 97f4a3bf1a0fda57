import * as aml from "./aml.ts";
import { SLEEP_TYPE_OFF } from "./platform.ts";
import { table } from "./table.ts";

/** The node of a device with I/O ports and an ISA interrupt. `id` is its Plug and Play ID. */
export function isaDevice(name: string, id: string, unit: number, ports: aml.Aml, irq: number): aml.Aml {
  return aml.device(
    name,
    aml.name("_HID", aml.eisaId(id)),
    aml.name("_UID", aml.integer(unit)),
    aml.name("_CRS", aml.resources(ports, aml.isaInterrupt(irq))),
  );
}

/** The nodes by which a guest matches processors to the MADT's entries. A guest needs none for its only processor. */
export function processorNodes(count: number): aml.Aml[] {
  return Array.from({ length: count > 1 ? count : 0 }, (_, index) =>
    aml.device(`P${String(index).padStart(3, "0")}`, aml.name("_HID", aml.string("ACPI0007")), aml.name("_UID", aml.integer(index + 1))),
  );
}

/** `devices` are the nodes on the system bus. */
export function buildDsdt(devices: readonly aml.Aml[] = []): Uint8Array {
  return table("DSDT", 2, [aml.name("\\_S5", aml.list(aml.integer(SLEEP_TYPE_OFF), aml.integer(0))), aml.scope("\\_SB", ...devices)]);
}
