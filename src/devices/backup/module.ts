import { integration } from "../integration/module.ts";
import { defineModule, inFolder } from "../module.ts";
import { storage } from "../storage/module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { Backup } from "./backup.ts";

/** Hyper-V's backup service, VSS. A save or an export uses it when it has the option `consistent`. */
export const backup = defineModule({
  name: "backup",
  code: inFolder<Backup>("backup"),
  needs: [vmbus, storage],
  after: [integration],
  joinsOlderMachines: true,
});
