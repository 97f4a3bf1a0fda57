import { MiB } from "../base/size.ts";
import { showLife } from "./browser-liveness.ts";
import type { ThreadHost } from "./host.ts";

const PRESSURE_BYTES = 512 * MiB;

/**
 * Urges the browser to collect garbage. Dropped modules hold much memory but little of the heap, and the processor's thread is never idle,
 * so a browser sees no reason to collect them. Large buffers give it one. They are never touched, so they take no memory.
 */
function urgeCollection(): void {
  try {
    for (let turn = 0; turn < 3; turn++) void new ArrayBuffer(PRESSURE_BYTES);
  } catch (error) {
    // A refused allocation has served its purpose, because the engine collects garbage before it refuses.
    if (!(error instanceof RangeError)) throw error;
  }
}

export const thread: ThreadHost = {
  cores: navigator.hardwareConcurrency,
  compiler: { codeDropped: urgeCollection },
  async port() {
    // A worker's owner hears of its exceptions, but not of its rejected promises.
    addEventListener("unhandledrejection", (event) => reportError(event.reason));
    const port = new Promise<MessagePort>((resolve) => {
      addEventListener("message", (event) => resolve(event.data as MessagePort), { once: true });
    });
    await showLife();
    return port;
  },
};
