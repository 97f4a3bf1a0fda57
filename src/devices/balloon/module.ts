import { MiB } from "../../base/size.ts";
import { integration } from "../integration/module.ts";
import { defineModule, inFolder } from "../module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { Balloon } from "./balloon.ts";

export const MIN_TARGET = 32 * MiB;

/** Hyper-V's dynamic memory. Its API is a part of `Machine.memory`. */
export const balloon = defineModule({
  name: "balloon",
  code: inFolder<Balloon>("balloon"),
  needs: [vmbus],
  // The guest finds the channels in the order of their offers, and can wait for this one.
  after: [integration],
  joinsOlderMachines: true,
});
