import type { DeviceContext } from "../device.ts";
import { Power, POWER_PORTS } from "./power.ts";

/** A guest asks this port for the cause of an NMI. If it read as all ones, as a free port does, Linux would report a hardware error. */
const NMI_STATUS_PORT = 0x61;
/** The other bits belong to the PIT. They stay set, because a guest that waits for that missing timer then gives up at once. */
const NO_HARDWARE_ERROR = 0x3f;

export function create({ partition, machine }: DeviceContext): Power {
  const power = new Power((request) => machine.power(request));
  for (const port of POWER_PORTS) partition.addPorts(port, 1, power);
  partition.addPorts(NMI_STATUS_PORT, 1, { read: () => NO_HARDWARE_ERROR, write: () => undefined });
  return power;
}
