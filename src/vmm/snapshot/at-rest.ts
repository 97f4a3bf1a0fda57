// Holds a paused machine's devices still, for a copy of the machine or for another machine that is to take its place.

import { storage } from "../../devices/storage/module.ts";
import type { Hardware } from "../hardware.ts";
import type { Original } from "./capture.ts";

/** How long a machine that has failed to take over may need to let go of the files. */
const REOPEN_ATTEMPTS = 50;
const REOPEN_INTERVAL_MS = 100;

/** Calls `action` in the very turn of the event loop in which no device has any I/O in flight. The processor must be paused. */
export async function whileAtRest<Result>({ partition, hardware }: Original, action: () => Promise<Result>): Promise<Result> {
  const devices = hardware.all;
  const inFlight = (): Promise<unknown>[] => devices.flatMap((device) => device.settle?.() ?? []);
  try {
    partition.select.poll();
    for (const device of devices) await device.suspend?.();
    for (let busy = inFlight(); busy.length > 0; busy = inFlight()) await Promise.all(busy);
    return await action();
  } finally {
    for (const device of devices) device.proceed?.();
  }
}

/** Opens the files again that the devices have released. */
export async function reclaimFiles({ all }: Hardware): Promise<void> {
  for (const device of all) {
    for (let attempt = 1; ; attempt++) {
      try {
        await device.reclaim?.();
        break;
      } catch (error) {
        if (attempt === REOPEN_ATTEMPTS) throw error;
        await new Promise((resolve) => setTimeout(resolve, REOPEN_INTERVAL_MS));
      }
    }
  }
}

/**
 * Lets go of the files that the machine writes, while `trySuccessor` starts another machine that may need them. If that gives true, this
 * machine ends. Otherwise its guest goes on as if nothing had happened.
 */
export function standAside(original: Original, trySuccessor: () => Promise<boolean>): Promise<void> {
  const { hardware } = original;
  const lend = async (): Promise<void> => {
    // A device that has lost writes says so again when the machine is stopped.
    await hardware.each("release").catch(() => undefined);
    if (!(await trySuccessor())) return reclaimFiles(hardware);
    original.retire();
    await hardware.each("reset");
  };
  return original.whilePaused(() => whileAtRest(original, () => hardware.need(storage).whileIdle(lend)));
}
