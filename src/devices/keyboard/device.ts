import type { Device, DeviceContext, MachineControls } from "../device.ts";
import { video } from "../video/module.ts";
import { vmbus } from "../vmbus/module.ts";
import { Keyboard } from "./keyboard.ts";

/** Keeps a caller from waiting for a guest that has ended. */
export class KeyboardDevice extends Keyboard implements Device {
  readonly #machine: MachineControls;

  constructor({ machine, partition, need }: DeviceContext) {
    super({ onKey: () => need(video).display.expectChange(), activity: () => partition.activity() });
    this.#machine = machine;
  }

  override async strike(strokes: readonly number[]): Promise<boolean> {
    return !this.#machine.halt && super.strike(strokes);
  }

  override setRunning(isRunning: boolean): void {
    super.setRunning(isRunning);
    if (this.#machine.halt) this.cancel();
  }
}

export function create(context: DeviceContext): KeyboardDevice {
  const device = new KeyboardDevice(context);
  context.need(vmbus).offer(device);
  return device;
}
