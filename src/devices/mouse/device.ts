import type { DeviceContext } from "../device.ts";
import { video } from "../video/module.ts";
import { vmbus } from "../vmbus/module.ts";
import { Mouse } from "./mouse.ts";

export function create({ need }: DeviceContext): Mouse {
  const mouse = new Mouse(need(video).display);
  need(vmbus).offer(mouse);
  return mouse;
}
