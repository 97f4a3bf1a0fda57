import { defineModule, inFolder } from "../module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { Pci } from "./device.ts";
import { type MachinePci, PciPart } from "./part.ts";

export interface PciApi {
  /** The devices on virtual PCI. */
  readonly pci: MachinePci;
}

/** Hyper-V's virtual PCI. A guest sees nothing of it until a device is plugged in. */
export const pci = defineModule({
  name: "pci",
  code: inFolder<Pci>("pci"),
  needs: [vmbus],
  joinsOlderMachines: true,
  part: (owner) => new PciPart(owner),
  api: (owner, part): PciApi => ({
    pci: { list: () => owner.call((device) => device.list()), add: (device) => part.add(device), remove: (name) => part.remove(name) },
  }),
});
