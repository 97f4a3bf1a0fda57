import { setTimeout as sleep } from "node:timers/promises";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";

setFlagsFromString("--expose-gc");
export const collect = runInNewContext("gc") as () => void;

/** This process's resident memory in MiB, once its garbage has gone. */
export async function settledMemory(): Promise<number> {
  // Finalizers run between two collections, and free more.
  for (let pass = 0; pass < 3; pass++) {
    collect();
    await sleep(50);
  }
  return Math.round(process.memoryUsage.rss() / 2 ** 20);
}
