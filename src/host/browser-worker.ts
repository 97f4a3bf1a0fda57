import { openHttpSource } from "../disk/http/http-source.ts";
import { holdOpfsFile } from "./browser-held-file.ts";
import { showLife } from "./browser-liveness.ts";
import { writeBrowserImage } from "./browser-sink.ts";
import type { WorkerHost } from "./host.ts";
import { openOpfsLayer } from "./opfs.ts";

export const workerHost: WorkerHost = {
  tuneCompiler() {},
  async port() {
    // A worker's owner hears of its exceptions, but not of its rejected promises.
    addEventListener("unhandledrejection", (event) => reportError(event.reason));
    const port = new Promise<MessagePort>((resolve) => {
      addEventListener("message", (event) => resolve(event.data as MessagePort), { once: true });
    });
    await showLife();
    return port;
  },
  openFile: (url) => openHttpSource(url),
  openLayer: openOpfsLayer,
  wholePath: () => undefined,
  holdFile: holdOpfsFile,
  writeImage: writeBrowserImage,
};
