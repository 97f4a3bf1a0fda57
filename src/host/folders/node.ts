import { realpathSync, statSync } from "node:fs";
import { ConfigError } from "../../base/errors.ts";
import { systemReason } from "../node-file.ts";
import type { OpenFolder } from "./folders.ts";
import { Metadata, metadataFolder } from "./node-metadata.ts";
import { Root } from "./node-root.ts";
import { FolderStore } from "./node-store.ts";

export const openFolder: OpenFolder = async (source, defaults) => {
  if (typeof source !== "string" || source.startsWith("opfs:")) {
    throw new ConfigError("only a browser has OPFS and directory handles: give a folder's path, or mem:");
  }
  try {
    const path = realpathSync.native(source);
    const stats = statSync(path, { bigint: true });
    if (!stats.isDirectory()) throw new Error("it is not a folder");
    return new FolderStore(new Root(path), new Metadata(metadataFolder(), defaults, stats.dev));
  } catch (error) {
    throw new ConfigError(`cannot open ${source}: ${systemReason(error)}`, { cause: error });
  }
};
