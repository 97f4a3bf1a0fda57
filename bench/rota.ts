// A shared host speeds up and slows down by a quarter within minutes. So the subjects of a round run their workloads side by side:
// each gets the whole host for half a second while the others are stopped, and all of them meet the same conditions.
import { setTimeout as sleep } from "node:timers/promises";
import { memoryUse } from "./processes.ts";
import type { Line, Shell } from "./shell.ts";

const SLICE_MS = 500;

export interface SharedRun {
  lines: Line[];
  /** The most that the subject used beside its guest's RAM, in MiB, at the end of any slice. */
  peakMemory: number;
}

/** Runs a script in slices, between those of the other subjects. A turn may call it once. */
export type Share = (shell: Shell, script: string) => Promise<SharedRun>;

/** Starts each turn when the one before it has ended or has called `share`. Then it gives the slices out. */
export async function runRound(turns: readonly ((share: Share) => Promise<void>)[]): Promise<void> {
  let waiting: (() => Promise<boolean>)[] = [];
  for (const turn of turns) {
    await new Promise<void>((next) => {
      const share: Share = (shell, script) =>
        new Promise((resolve) => {
          shell.suspend();
          const lines = shell.run(script);
          const finished = Promise.allSettled([lines]);
          let peakMemory = 0;
          waiting.push(async () => {
            shell.resume();
            const isDone = await Promise.race([finished.then(() => true), sleep(SLICE_MS, false)]);
            if (!isDone) shell.suspend();
            peakMemory = Math.max(peakMemory, memoryUse(shell.running.pid).other);
            if (!isDone) return true;
            resolve(lines.then((all) => ({ lines: all, peakMemory })));
            await ended;
            return false;
          });
          next();
        });
      const ended = turn(share).finally(next);
    });
  }
  while (waiting.length > 0) {
    const unfinished: typeof waiting = [];
    for (const runSlice of waiting) if (await runSlice()) unfinished.push(runSlice);
    waiting = unfinished;
  }
}
