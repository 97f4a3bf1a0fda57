import type { WorkerHost } from "./host.ts";
import { openHttpSource } from "./http.ts";

export const workerHost: WorkerHost = {
  port() {
    // A worker's owner hears of its exceptions, but not of its rejected promises.
    addEventListener("unhandledrejection", (event) => reportError(event.reason));
    return new Promise((resolve) => {
      addEventListener("message", (event) => resolve(event.data as MessagePort), { once: true });
    });
  },
  openFile: openHttpSource,
};
