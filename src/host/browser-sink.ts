import { ConfigError } from "../base/errors.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import type { ImageTarget } from "./host.ts";

/** The browser keeps the new content aside until the stream is closed. */
export async function writeBrowserImage(target: ImageTarget, produce: (sink: ImageSink) => Promise<void>): Promise<void> {
  if (typeof target === "string") throw new ConfigError("in a browser, an image is written to a FileSystemFileHandle");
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
