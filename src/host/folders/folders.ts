// How a host opens the folders that it has. Import "#folders": package.json picks the file.
import type { Defaults, Store } from "../../volume/store.ts";

/** A path in Node. In a browser, "opfs:NAME" or a directory handle. */
export type FolderSource = string | FileSystemDirectoryHandle;

/**
 * A folder that cannot be used rejects with a `ConfigError`. In a browser a folder has one user at a time, and
 * `takeOver` puts off the wait for the present one until the first request.
 */
export type OpenFolder = (source: FolderSource, defaults: Defaults, takeOver: boolean) => Promise<Store>;
