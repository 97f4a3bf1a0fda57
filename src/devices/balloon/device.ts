import { machineLayout } from "../../memory/layout.ts";
import type { DeviceContext } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";
import { Balloon } from "./balloon.ts";

export function create({ partition, options, machine, need }: DeviceContext<{ memory: number; maxMemory?: number }>): Balloon {
  const balloon = new Balloon(partition.memory, machineLayout(options.memory, options.maxMemory), machine);
  need(vmbus).offer(balloon);
  return balloon;
}
