import { workerData } from "node:worker_threads";
import type { WorkerHost } from "./host.ts";
import { isHttp, openHttpSource } from "./http.ts";
import { openNodeFile } from "./node-file.ts";

export const workerHost: WorkerHost = {
  port: async () => workerData as MessagePort,
  openFile: (location, { writable }) =>
    isHttp(location) ? openHttpSource(location) : openNodeFile(location, writable),
};
