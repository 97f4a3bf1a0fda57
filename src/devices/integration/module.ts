import { defineModule, inFolder } from "../module.ts";
import { storage } from "../storage/module.ts";
import { vmbus } from "../vmbus/module.ts";
import { integrationApi, RestartWatch } from "./api.ts";
import type { IntegrationDevice } from "./device.ts";

/** Hyper-V's shutdown, heartbeat, time sync and key-value services. */
export const integration = defineModule({
  name: "integration",
  code: inFolder<IntegrationDevice>("integration"),
  needs: [vmbus],
  // The guest finds the channels in the order of their offers, and needs its disks first.
  after: [storage],
  part: () => new RestartWatch(),
  api: integrationApi,
});
