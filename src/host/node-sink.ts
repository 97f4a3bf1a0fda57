import { type BigIntStats, closeSync, fchmodSync, fdatasync, fstatSync, ftruncate, openSync, write } from "node:fs";
import { dirname } from "node:path";
import { promisify } from "node:util";
import { ConfigError } from "../base/errors.ts";
import type { ImageSink } from "../disk/convert/writer.ts";
import { checkReplaceable, forgetFiles, sourceFiles, statsOf } from "./file-uses.ts";
import { followPath, inFolderOf } from "./guest-links.ts";
import type { OutputOptions } from "./host.ts";
import { type LockedFile, openLocked, PRIVATE_MODE } from "./locked-file.ts";
import { flushFolder, systemReason } from "./node-file.ts";
import { PartialFile } from "./partial-file.ts";

const OTHERS = 0o006;

const unfinished = new Set<PartialFile>();

interface Output {
  readonly partial: PartialFile;
  readonly descriptor: number;
  /** The file that the output will replace. Its lock keeps every machine from opening it meanwhile. */
  readonly replaced: LockedFile | undefined;
}

async function beginOutput(path: string): Promise<Output> {
  let replaced: LockedFile | undefined;
  try {
    const target = followPath(path);
    const existing = statsOf(path) ?? statsOf(target.real);
    if (existing?.isDirectory() || /[\\/]$/.test(path)) throw new Error("it is a folder");
    if (existing && !existing.isFile()) throw new Error("it is not a regular file");
    if (existing) checkReplaceable(existing);
    replaced = existing && (await openLocked(path, { role: "image", writable: true }));
    const partial = new PartialFile(target);
    return { partial, replaced, descriptor: inFolderOf(target, (entry) => openSync(entry(partial.name), "wx", PRIVATE_MODE)) };
  } catch (error) {
    await release(path, replaced);
    throw new ConfigError(`cannot create ${path}: ${systemReason(error)}`, { cause: error });
  }
}

async function release(path: string, replaced: LockedFile | undefined): Promise<void> {
  await replaced?.close();
  // It was opened only for its lock, so it is not an input.
  if (replaced) forgetFiles([path]);
}

/** Returns the output's mode. It gives nobody a right that the umask, a source or the earlier file denies them. */
function modeOfCopy({ descriptor }: Output): number {
  const { gid } = fstatSync(descriptor, { bigint: true });
  const allowed = ({ mode, gid: group }: BigIntStats): number => {
    const others = Number(mode) & OTHERS;
    return group === gid ? Number(mode) : (others << 3) | others;
  };
  return PRIVATE_MODE | sourceFiles().reduce((mode, { stats }) => mode & allowed(stats), 0o666 & ~process.umask());
}

function setMode(descriptor: number, mode: number): void {
  try {
    fchmodSync(descriptor, mode);
  } catch {
    // Some file systems have no modes. The file was created private, so no other failure can leak it.
  }
}

/** Refuses what `writeNodeImage` would refuse now, and leaves nothing behind. */
export async function checkNodeOutput(path: string): Promise<void> {
  const { partial, descriptor, replaced } = await beginOutput(path);
  closeSync(descriptor);
  partial.remove();
  await release(path, replaced);
}

export function checkDistinct(paths: readonly string[]): void {
  const places = paths.map((path) => {
    try {
      return followPath(path).real;
    } catch {
      // `checkNodeOutput` gives the reason.
      return path;
    }
  });
  const twice = paths.find((_, index) => places.indexOf(places[index]!) < index);
  if (twice !== undefined) throw new ConfigError(`two outputs are the same file, ${twice}`);
}

export function abandonOutputs(): void {
  for (const partial of unfinished) partial.remove();
}

/** Writes a file under another name, and renames it once it is whole. A failure leaves any earlier file as it was. */
export async function writeNodeImage(
  path: string,
  produce: (sink: ImageSink) => Promise<void>,
  options: OutputOptions = {},
): Promise<void> {
  const output = await beginOutput(path);
  const { partial, descriptor, replaced } = output;
  unfinished.add(partial);
  const fail = (error: unknown): never => {
    throw new Error(`cannot write ${path}: ${systemReason(error)}`, { cause: error });
  };
  /** The descriptor must stay open until every call that was given its number has ended. */
  const pending = new Set<Promise<unknown>>();
  let ended = false;
  const perform = async <Result>(start: () => Promise<Result>): Promise<Result> => {
    if (ended) fail(new Error("it has been closed"));
    const call = start();
    pending.add(call);
    return call.catch(fail).finally(() => pending.delete(call));
  };
  try {
    try {
      await produce({
        async write(position, bytes) {
          for (let done = 0; done < bytes.length;) {
            done += (await perform(() => promisify(write)(descriptor, bytes, done, bytes.length - done, position + done))).bytesWritten;
          }
        },
        setSize: (size) => perform(() => promisify(ftruncate)(descriptor, size)),
      });
      setMode(descriptor, options.asSources ? modeOfCopy(output) : PRIVATE_MODE);
      await perform(() => promisify(fdatasync)(descriptor));
    } finally {
      ended = true;
      await Promise.allSettled(pending);
      closeSync(descriptor);
    }
    // Windows does not replace a file that is open.
    if (process.platform === "win32") await replaced?.close();
    try {
      partial.putInPlace();
    } catch (error) {
      fail(error);
    }
    await flushFolder(dirname(partial.target.real));
  } finally {
    unfinished.delete(partial);
    partial.remove();
    await release(path, replaced);
  }
}
