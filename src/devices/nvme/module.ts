import { defineModule, inFolder } from "../module.ts";
import { pci } from "../pci/module.ts";
import type { Nvme } from "./device.ts";

/** The NVMe controllers, which the storage device gives their disks. A guest sees none until a disk ends with `,nvme`. */
export const nvme = defineModule({ name: "nvme", code: inFolder<Nvme>("nvme"), needs: [pci], joinsOlderMachines: true });
