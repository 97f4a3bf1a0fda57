import type { DeviceContext } from "../device.ts";
import { storage } from "../storage/module.ts";
import { vmbus } from "../vmbus/module.ts";
import { Backup } from "./backup.ts";

export function create({ machine, need }: DeviceContext): Backup {
  const backup = new Backup(machine);
  need(vmbus).offer(backup.service);
  need(storage).whileFrozen = (action, signal) => backup.whileFrozen(action, signal);
  return backup;
}
