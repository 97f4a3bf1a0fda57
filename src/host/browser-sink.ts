import { ConfigError } from "../base/errors.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import { FOLDER as NVRAM_FOLDER } from "./browser-held-file.ts";
import type { ImageTarget } from "./host.ts";
import { FOLDER as LAYER_FOLDER } from "./opfs.ts";

/** Whether the handle leads into one of the folders of the site's private file system in which machines keep their files. */
async function isOwnFile(handle: FileSystemFileHandle): Promise<boolean> {
  const root = await navigator.storage?.getDirectory?.().catch(() => undefined);
  const [folder] = (await root?.resolve(handle).catch(() => undefined)) ?? [];
  return folder === LAYER_FOLDER || folder === NVRAM_FOLDER;
}

/** The browser keeps the new content aside until the stream is closed. */
export async function writeBrowserImage(target: ImageTarget, produce: (sink: ImageSink) => Promise<void>): Promise<void> {
  if (typeof target === "string") throw new ConfigError("in a browser, an image is written to a FileSystemFileHandle");
  if (await isOwnFile(target)) throw new ConfigError(`cannot write ${target.name}: it is a layer or an NVRAM file of this site`);
  const stream = await target.createWritable();
  try {
    await produce({
      write: (position, data) => stream.write({ type: "write", position, data: data as Uint8Array<ArrayBuffer> }),
      setSize: (size) => stream.truncate(size),
    });
  } catch (error) {
    await stream.abort().catch(() => undefined);
    throw error;
  }
  await stream.close();
}
