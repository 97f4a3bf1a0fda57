// Plays one target's rounds, on a thread that `run.ts` watches.

import assert from "node:assert/strict";
import { getHeapStatistics, setFlagsFromString, takeCoverage } from "node:v8";
import { runInNewContext } from "node:vm";
import { parentPort, workerData } from "node:worker_threads";
import { threadLog } from "../../src/base/log.ts";
import { MiB } from "../../src/base/size.ts";
import { Random } from "../cpu/random.ts";
import type { Job, Report } from "./run.ts";
import type { Target } from "./target.ts";

/** What may stay allocated after all the rounds, beyond what did after the first. */
const MAX_RETAINED = 48 * MiB;
/** What one case may allocate in buffers. */
const MAX_ALLOCATION = 768 * MiB;
/** Of one source and level, in five seconds. */
const MAX_LOG_RATE = 50;

setFlagsFromString("--expose-gc");
const collectGarbage: () => void = runInNewContext("gc");

async function retained(): Promise<number> {
  // Buffers are freed by a task that follows the collection.
  for (let pass = 0; pass < 2; pass++) await new Promise((resolve) => setTimeout(resolve, 5, collectGarbage()));
  const { used_heap_size: heap, external_memory: buffers } = getHeapStatistics();
  return heap + buffers;
}

function watchLog(): void {
  const times = new Map<string, number[]>();
  threadLog.sink = ({ time, level, source }) => {
    const recent = [...(times.get(level + source) ?? []).filter((earlier) => time - earlier < 5000), time];
    times.set(level + source, recent);
    if (recent.length > MAX_LOG_RATE || times.size > 200) fail(`the log of ${source} is not rate-limited`);
  };
}

/** From outside the code under test, which might catch an exception. */
function fail(reason: string): void {
  queueMicrotask(() => assert.fail(reason));
}

export async function play(target: Target): Promise<void> {
  const { name, seed, firstRound, share, progress } = workerData as Job;
  const round = await target.prepare();
  const report: Report = { cases: 0, outcomes: {}, unreached: [] };
  let buffers = getHeapStatistics().external_memory;
  const tally = (outcome: string): void => {
    report.cases++;
    report.outcomes[outcome] = (report.outcomes[outcome] ?? 0) + 1;
    const before = buffers;
    buffers = getHeapStatistics().external_memory;
    if (buffers - before > MAX_ALLOCATION) fail(`one case allocated ${Math.round((buffers - before) / MiB)} MiB`);
  };
  watchLog();
  let atFirst: number | undefined;
  for (let index = firstRound; atFirst === undefined || report.cases < target.cases * share; index++) {
    Atomics.store(progress, 0, index);
    await round(new Random(name, seed, index), tally);
    atFirst ??= await retained();
  }
  const growth = (await retained()) - atFirst;
  assert(growth < MAX_RETAINED, `the rounds left ${Math.round(growth / MiB)} MiB allocated`);
  report.unreached = target.reaches.filter((outcome) => !report.outcomes[outcome]);
  // For NODE_V8_COVERAGE: a worker that is terminated writes none by itself.
  takeCoverage();
  parentPort!.postMessage(report);
}
