import { workerData } from "node:worker_threads";
import { openHttpSource } from "../disk/http/http-source.ts";
import { isUrl } from "../disk/spec.ts";
import type { WorkerHost } from "./host.ts";
import { openNodeFile, openNodeLayer } from "./node-file.ts";
import { holdNodeFile } from "./node-held-file.ts";
import { writeNodeImage } from "./node-sink.ts";

export const workerHost: WorkerHost = {
  port: async () => workerData as MessagePort,
  openFile: (location, { writable }) =>
    isUrl(location) ? openHttpSource(location) : openNodeFile(location, writable),
  openLayer: openNodeLayer,
  holdFile: holdNodeFile,
  writeImage: (target, produce) => writeNodeImage(String(target), produce),
};
