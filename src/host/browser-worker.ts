import { openHttpSource } from "../disk/http/http-source.ts";
import { holdOpfsFile, opfsNvramPlaces } from "./browser-held-file.ts";
import { writeBrowserImage } from "./browser-sink.ts";
import type { WorkerHost } from "./host.ts";
import { openOpfsLayer } from "./opfs.ts";

export const workerHost: WorkerHost = {
  openFile: (url) => openHttpSource(url),
  openLayer: openOpfsLayer,
  wholePath: () => undefined,
  network: async () => (await import("./browser-network.ts")).browserNetwork,
  holdFile: holdOpfsFile,
  nvramPlaces: opfsNvramPlaces,
  writeImage: writeBrowserImage,
};
