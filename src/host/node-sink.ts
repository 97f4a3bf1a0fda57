import { rmSync } from "node:fs";
import { open, realpath, rename, stat } from "node:fs/promises";
import { dirname } from "node:path";
import { ConfigError } from "../base/errors.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import { flushFolder, openNodeFile, systemReason } from "./node-file.ts";

/** Writes a file under another name, and renames it once it is whole. A failure leaves any earlier file as it was. */
export async function writeNodeImage(path: string, produce: (sink: ImageSink) => Promise<void>): Promise<void> {
  const target = await realpath(path).catch(() => path);
  const existing = await stat(target).catch(() => undefined);
  // Opening it refuses all but a regular file that no machine is writing, and keeps it so.
  const replaced = existing && (await openNodeFile(target, true));
  const partial = `${target}.${crypto.randomUUID().slice(0, 8)}.partial`;
  try {
    const handle = await open(partial, "wx", existing?.mode).catch((error: unknown) => {
      throw new ConfigError(`cannot create ${path}: ${systemReason(error)}`, { cause: error });
    });
    const fail = (error: unknown): never => {
      throw new Error(`cannot write ${path}: ${systemReason(error)}`, { cause: error });
    };
    try {
      await produce({
        async write(position, bytes) {
          for (let done = 0; done < bytes.length; ) {
            done += (await handle.write(bytes, done, bytes.length - done, position + done).catch(fail)).bytesWritten;
          }
        },
        setSize: (size) => handle.truncate(size).catch(fail),
      });
      await handle.datasync().catch(fail);
    } finally {
      await handle.close();
    }
    // Windows does not replace a file that is open.
    if (process.platform === "win32") await replaced?.close();
    await rename(partial, target).catch(fail);
    await flushFolder(dirname(target));
  } finally {
    rmSync(partial, { force: true });
    await replaced?.close();
  }
}
