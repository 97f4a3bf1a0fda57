import { existsSync } from "node:fs";
import { availableParallelism } from "node:os";
import { resolve } from "node:path";
import { setFlagsFromString } from "node:v8";
import { workerData } from "node:worker_threads";
import { LONGEST_TIMER_MS } from "../base/timers.ts";
import { openHttpSource } from "../disk/http/http-source.ts";
import { isUrl } from "../disk/spec.ts";
import { declareInputs, forgetFiles } from "./file-uses.ts";
import { checkPath, distrustFolders } from "./guest-links.ts";
import type { WorkerHost } from "./host.ts";
import { openNodeFile, openNodeLayer } from "./node-file.ts";
import { nodeGrant } from "./node-grants.ts";
import { holdNodeFile } from "./node-held-file.ts";
import { nodeLocalFiles } from "./node-local-files.ts";
import { createNodeLog } from "./node-log.ts";
import { nodeNvramPlaces } from "./node-nvram-places.ts";
import { abandonOutputs, checkDistinct, checkNodeOutput, writeNodeImage } from "./node-sink.ts";

/** The flags hold for the whole process. A thread that starts after them starts more slowly, so they are set late. */
function tuneCompiler(): void {
  // The optimising compiler must leave a core to the processor.
  setFlagsFromString(`--wasm-num-compilation-tasks=${Math.max(1, availableParallelism() - 1)}`);
  if (Number.parseInt(process.versions.node) >= 24) return;
  // Node 24 and later have these by default: they read the JIT's branch hints, have relaxed SIMD, and wait this long to optimise.
  setFlagsFromString("--experimental-wasm-branch-hinting");
  setFlagsFromString("--experimental-wasm-relaxed-simd");
  setFlagsFromString("--wasm-tiering-budget=13000000");
}

export const workerHost: WorkerHost = {
  compiler: { tune: tuneCompiler },
  guard: {
    declareInputs,
    forgetFiles,
    distrustFolders,
    checkPath,
    checkOutput: checkNodeOutput,
    checkDistinct,
    createLog: createNodeLog,
    abandonOutputs,
  },
  async port() {
    // Keep the worker alive until its owner ends it, as in a browser. Node would end it as soon as the port closes. comlink closes the port
    // when a failed start drops the proxy, and the worker's death would then hide the real cause.
    setInterval(() => undefined, LONGEST_TIMER_MS);
    return workerData as MessagePort;
  },
  openFile: (location, options) => (isUrl(location) ? openHttpSource(location) : openNodeFile(location, options)),
  localFiles: nodeLocalFiles,
  openLayer: openNodeLayer,
  wholePath: (location) => (existsSync(location) ? resolve(location) : undefined),
  grant: nodeGrant,
  listen: async (port, onConnection) => (await import("./node-listener.ts")).listenOnLoopback(port, onConnection),
  network: async () => (await import("./node-network.ts")).nodeNetwork,
  holdFile: holdNodeFile,
  nvramPlaces: nodeNvramPlaces,
  writeImage: (target, produce, options) => writeNodeImage(String(target), produce, options),
};
