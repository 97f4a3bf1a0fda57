import type { Worker } from "node:worker_threads";
import { onTestFinished } from "vitest";

/** The workers that start during this test, in order, for as long as each lives. */
export function watchWorkers(): Set<Worker> {
  const workers = new Set<Worker>();
  const started = (worker: Worker): void => void workers.add(worker.once("exit", () => workers.delete(worker)));
  process.on("worker", started);
  onTestFinished(() => void process.off("worker", started));
  return workers;
}
