import { fstatSync, ftruncateSync, writeSync } from "node:fs";
import { ConfigError } from "../base/errors.ts";
import { isSameFile, statsOf } from "./file-uses.ts";
import type { LogFile } from "./host.ts";
import { openLocked } from "./locked-file.ts";
import { systemReason } from "./node-file.ts";
import { writeNodeImage } from "./node-sink.ts";

/** Replacing such a file would leave the process to write to one that has no name. */
function isStandardOutput(path: string): boolean {
  return [1, 2].some((descriptor) => isSameFile(fstatSync(descriptor, { bigint: true }), statsOf(path)));
}

function writeAll(descriptor: number, bytes: Uint8Array, position: number): void {
  for (let done = 0; done < bytes.length;) done += writeSync(descriptor, bytes, done, bytes.length - done, position + done);
}

/** Makes an empty file as any output is made, and holds it, so that no other output and no disk can take its place. */
export async function createNodeLog(path: string): Promise<LogFile> {
  if (isStandardOutput(path)) throw new ConfigError(`cannot create ${path}: standard output or error goes there`);
  await writeNodeImage(path, async () => undefined);
  const file = await openLocked(path, { role: "log", writable: true }).catch((error: unknown) => {
    throw new ConfigError(`cannot create ${path}: ${systemReason(error)}`, { cause: error });
  });
  let size = 0;
  let lastEnding: Uint8Array = new Uint8Array();
  return {
    append(bytes, ending = new Uint8Array()) {
      try {
        writeAll(file.descriptor, Buffer.concat([bytes, ending]), size);
      } catch (error) {
        // The file goes back to what it was, which needs no new room.
        ftruncateSync(file.descriptor, size + lastEnding.length);
        writeAll(file.descriptor, lastEnding, size);
        throw new Error(`cannot write ${path}: ${systemReason(error)}`, { cause: error });
      }
      size += bytes.length;
      lastEnding = ending;
    },
    close: () => file.close(),
  };
}
