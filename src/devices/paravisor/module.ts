import { switchOption } from "../../base/option.ts";
import { defineModule, inFolder } from "../module.ts";
import { vmbus } from "../vmbus/module.ts";
import { paravisorApi } from "./api.ts";
import type { ParavisorDevice } from "./device.ts";
import { WorkerLauncher } from "./launcher.ts";

/** Relays the guest's disks through a worker that can be replaced. src/paravisor has the code of that worker. */
export const paravisor = defineModule({
  name: "paravisor",
  code: inFolder<ParavisorDevice>("paravisor"),
  needs: [vmbus],
  options: {
    paravisor: switchOption({ help: "relay the disks through a paravisor, which can be replaced while the guest runs", saved: true }),
  },
  isPresent: (options) => options.paravisor,
  missing: "cannot service the machine: it has no paravisor. Start it with the option paravisor",
  part: (owner) => new WorkerLauncher(owner),
  api: paravisorApi,
});
