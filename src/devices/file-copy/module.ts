import { defineModule, inFolder } from "../module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { FileCopy } from "./file-copy.ts";

/** Hyper-V's file copy service. A guest sees nothing of it until the first copy. `Machine.copyIn` uses it. */
export const fileCopy = defineModule({
  name: "fileCopy",
  code: inFolder<FileCopy>("file-copy"),
  needs: [vmbus],
  joinsOlderMachines: true,
});
