// How a host opens the folders that it has. Import "#folders": package.json picks the file.
import type { Defaults, Store } from "../../volume/store.ts";

/** A path in Node. In a browser, "opfs:NAME" or a directory handle. */
export type FolderSource = string | FileSystemDirectoryHandle;

/** A folder that cannot be used rejects with a `ConfigError`. */
export type OpenFolder = (source: FolderSource, defaults: Defaults) => Promise<Store>;
