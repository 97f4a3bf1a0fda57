// The system suspends a job in the background as soon as it reads its terminal or changes its modes. A machine must run on there.
import { readFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";

/** No signal tells a running job that it has come to the foreground, so it has to look. */
const INTERVAL_MS = 200;

/** Only Linux says which job has the terminal. Elsewhere this is always false. */
export function isInBackground(): boolean {
  if (!process.stdin.isTTY || process.platform !== "linux") return false;
  try {
    const [, , group, , , terminalsGroup] = readFileSync("/proc/self/stat", "latin1").replace(/.*\) /s, "").split(" ");
    return Number(terminalsGroup) > 0 && terminalsGroup !== group;
  } catch {
    return false;
  }
}

/** Resolves when this process may use its standard input. The wait does not keep the process alive. */
export async function inForeground(): Promise<void> {
  while (isInBackground()) await sleep(INTERVAL_MS, undefined, { ref: false });
}
