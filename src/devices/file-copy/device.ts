import type { DeviceContext } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";
import { FileCopy } from "./file-copy.ts";

export function create({ machine, need }: DeviceContext): FileCopy {
  return new FileCopy(need(vmbus), machine);
}
