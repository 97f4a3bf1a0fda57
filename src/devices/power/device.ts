import type { DeviceContext } from "../device.ts";
import { Power, POWER_PORTS } from "./power.ts";

export function create({ partition, machine }: DeviceContext): Power {
  const power = new Power((request) => machine.power(request));
  for (const port of POWER_PORTS) partition.addPorts(port, 1, power);
  return power;
}
