import { realpathSync, statSync } from "node:fs";
import { ConfigError } from "../../base/errors.ts";
import { systemReason } from "../node-file.ts";
import type { OpenFolder } from "./folders.ts";
import { reportsBirthTimes } from "./node-identity.ts";
import { RenameJournal } from "./node-journal.ts";
import { Metadata, metadataFolder } from "./node-metadata.ts";
import { Root } from "./node-root.ts";
import { FolderStore } from "./node-store.ts";
import { Unsynced } from "./node-sync.ts";

export const openFolder: OpenFolder = async (source, defaults) => {
  if (typeof source !== "string" || source.startsWith("opfs:")) {
    throw new ConfigError("only a browser has OPFS and directory handles: give a folder's path, or mem:");
  }
  try {
    const path = realpathSync.native(source);
    const stats = statSync(path, { bigint: true });
    if (!stats.isDirectory()) throw new Error("it is not a folder");
    const root = new Root(path);
    const metadata = new Metadata(metadataFolder(), defaults, stats.dev, reportsBirthTimes(path));
    return new FolderStore(root, metadata, new Unsynced(root, stats.dev), new RenameJournal(metadataFolder(), path));
  } catch (error) {
    throw new ConfigError(`cannot open ${source}: ${systemReason(error)}`, { cause: error });
  }
};
