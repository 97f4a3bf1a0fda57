import { existsSync } from "node:fs";
import { resolve } from "node:path";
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

export const workerHost: WorkerHost = {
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
