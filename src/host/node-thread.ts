import { availableParallelism } from "node:os";
import { setFlagsFromString } from "node:v8";
import { workerData } from "node:worker_threads";
import { LONGEST_TIMER_MS } from "../base/timers.ts";
import type { ThreadHost } from "./host.ts";

/** About how many bytes of a function run before it is optimised. The first is the default from Node 24 on. */
const TIERING_BUDGET = 13_000_000;
const CROWDED_TIERING_BUDGET = 80_000_000;

/** The flags hold for the whole process. A thread that starts after them starts more slowly, so they are set late. */
function tuneCompiler(processors: number): void {
  // The optimising compiler must leave a core to the processor.
  setFlagsFromString(`--wasm-num-compilation-tasks=${Math.max(1, thread.cores - 1)}`);
  // If the processors leave it no core, its time is theirs, and only the hottest code repays that.
  const isCrowded = processors >= thread.cores;
  setFlagsFromString(`--wasm-tiering-budget=${isCrowded ? CROWDED_TIERING_BUDGET : TIERING_BUDGET}`);
  if (Number.parseInt(process.versions.node) >= 24) return;
  // Node 24 and later have these by default: they read the JIT's branch hints, and have relaxed SIMD.
  setFlagsFromString("--experimental-wasm-branch-hinting");
  setFlagsFromString("--experimental-wasm-relaxed-simd");
}

export const thread: ThreadHost = {
  cores: availableParallelism(),
  compiler: { tune: tuneCompiler },
  async port() {
    // Keep the worker alive until its owner ends it, as in a browser. Node would end it as soon as the port closes. comlink closes the port
    // when a failed start drops the proxy, and the worker's death would then hide the real cause.
    setInterval(() => undefined, LONGEST_TIMER_MS);
    return workerData as MessagePort;
  },
};
