import { existsSync } from "node:fs";
import { join } from "node:path";

/** The options of a test or a suite that runs only under a condition. The run's output gives `reason` if it is skipped. */
export function needs(condition: unknown, reason: string) {
  return condition ? {} : { skip: true, meta: { skipReason: reason } };
}

export function needsSamples(name: string) {
  const folder = process.env.TABVISOR_SAMPLES;
  return needs(folder && existsSync(join(folder, name)), `TABVISOR_SAMPLES does not name a folder that has "${name}"`);
}
