import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { type Transferable, Worker } from "node:worker_threads";
import type { Host } from "./host.ts";
import { builtFile, guestFolder, provideGuest } from "./node-guests.ts";
import { readNodePipe } from "./node-pipe.ts";
import { workerHost } from "./node-worker.ts";

/**
 * The code that a worker starts with. It is evaluated, not loaded, because a worker inherits Node's flags,
 * and `--input-type` forbids an entry file. In a checkout the entry is TypeScript.
 */
function bootstrap(entry: string): string {
  if (!import.meta.url.endsWith(".ts")) {
    return `import("node:module").then(({ createRequire }) => createRequire(${JSON.stringify(import.meta.url)})("./${entry}.cjs"))`;
  }
  const loader = new URL("../../scripts/source-worker.js", import.meta.url);
  return `import(${JSON.stringify(loader)}).then(({ runFromSource }) => runFromSource("${entry}"))`;
}

export const host: Host = {
  missingFeatures: () => [],

  startWorker(kind, port, onDeath, module) {
    const worker = new Worker(module === undefined ? bootstrap(`${kind}-worker`) : `import(${JSON.stringify(pathToFileURL(module))})`, {
      eval: true,
      name: `tabvisor ${kind}`,
      workerData: port,
      transferList: [port as unknown as Transferable],
    });
    worker.unref();
    let alive = true;
    const died = (error: Error): void => {
      if (alive) onDeath(error);
      alive = false;
    };
    worker.on("error", died);
    worker.on("exit", (code) => died(new Error(`it exited with code ${code}`)));
    return {
      async terminate() {
        alive = false;
        await worker.terminate();
      },
    };
  },

  unref: (handle) => void (handle as NodeJS.Timeout).unref(),

  openFile: workerHost.openFile,
  readPipe: readNodePipe,
  cpuLocation: () => builtFile("cpu.wasm"),
  guestFolder,
  guestLocation: (guest, file) => join(guestFolder(guest), file),
  provideGuest,
};
