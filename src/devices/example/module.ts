import { switchOption } from "../../base/option.ts";
import { defineModule, inFolder } from "../module.ts";
import { vmbus } from "../vmbus/module.ts";
import type { Adder } from "./device.ts";

export const adder = defineModule({
  name: "adder",
  code: inFolder<Adder>("example"),
  needs: [vmbus],
  options: { adder: switchOption({ help: "offer the guest a device that adds numbers", saved: true }) },
  isPresent: (options) => options.adder,
  api: (owner) => ({ adder: { requests: (): Promise<number> => owner.call((device) => device.requests()) } }),
});
