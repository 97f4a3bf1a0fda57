// A volume that is used from another thread, or from a page by way of its server. Every check is made where the
// volume is, so the far end needs no trust.
import { MiB } from "../base/size.ts";
import { type ErrorCode, toVolumeError, VolumeError } from "./linux.ts";
import { closeIfOpen, type OpenFile } from "./open-file.ts";
import type { Volume } from "./volume.ts";
import { readWhole, writeWhole } from "./whole-files.ts";

// oxfmt-ignore
const VOLUME_METHODS = [
  "lstat", "stat", "statfs", "setAttributes", "truncate", "chmod", "chown", "setTimes", "readdir",
  "mkdir", "symlink", "mknod", "readlink", "link", "unlink", "rmdir", "rename", "sync",
  "getXattr", "listXattrs", "setXattr", "removeXattr",
] as const satisfies readonly (keyof Volume)[];

// oxfmt-ignore
const FILE_METHODS = [
  "stat", "write", "readdir", "setAttributes", "truncate", "flush", "fsync", "close",
  "getXattr", "listXattrs", "setXattr", "removeXattr",
] as const satisfies readonly (keyof OpenFile)[];

/** The most that one read or write carries. */
export const MAX_TRANSFER = 4 * MiB;

export interface VolumeCall {
  /** An open file's number. Without it, the call is for the volume. */
  file?: number;
  method: string;
  args: unknown[];
}

export interface VolumeAnswer {
  result?: unknown;
  error?: { code: ErrorCode; message: string };
}

type Method = (...args: unknown[]) => Promise<unknown>;

function invoke<Target>(target: Target, allowed: readonly (keyof Target)[], { method, args }: VolumeCall): Promise<unknown> {
  const name = allowed.find((each) => each === method);
  if (!name) throw new VolumeError("ENOSYS", String(method));
  return (target[name] as Method).apply(target, args);
}

/** Answers one client's calls, and holds the files that it has open. */
export class VolumeServer {
  readonly #volume: Volume;
  readonly #files = new Map<number, OpenFile>();
  #nextFile = 1;

  constructor(volume: Volume) {
    this.#volume = volume;
  }

  async answer(call: VolumeCall): Promise<VolumeAnswer> {
    try {
      return { result: await (call.file === undefined ? this.#onVolume(call) : this.#onFile(call.file, call)) };
    } catch (thrown) {
      const { code, message } = toVolumeError(thrown);
      return { error: { code, message } };
    }
  }

  /** The client has gone. The volume stays open. */
  async close(): Promise<void> {
    await Promise.allSettled([...this.#files.values()].map((file) => file.close()));
    this.#files.clear();
  }

  async #onVolume(call: VolumeCall): Promise<unknown> {
    if (call.method !== "open") return invoke(this.#volume, VOLUME_METHODS, call);
    const file = (await invoke(this.#volume, ["open"], call)) as OpenFile;
    this.#files.set(this.#nextFile, file);
    return this.#nextFile++;
  }

  async #onFile(number: number, call: VolumeCall): Promise<unknown> {
    const file = this.#files.get(number);
    if (!file) throw new VolumeError("EBADF", "the file is closed");
    if (call.method === "close") this.#files.delete(number);
    if (call.method !== "read") return invoke(file, FILE_METHODS, call);
    const [length, position] = call.args as [number, number];
    const bytes = new Uint8Array(Math.min(length, MAX_TRANSFER));
    return bytes.subarray(0, await file.read(bytes, position));
  }
}

/** Makes a volume that forwards its calls through `send`. Closing it closes the files that were opened through it. */
export function remoteVolume(send: (call: VolumeCall) => Promise<VolumeAnswer>, readOnly: boolean): Volume {
  const call = async (file: number | undefined, method: string, args: unknown[]): Promise<unknown> => {
    const { result, error } = await send({ file, method, args });
    if (error) throw Object.assign(new VolumeError(error.code), { message: error.message });
    return result;
  };
  const forward = <Target>(methods: readonly (keyof Target & string)[], file?: number): Target =>
    Object.fromEntries(methods.map((method) => [method, (...args: unknown[]) => call(file, method, args)])) as Target;

  const opened = new Set<OpenFile>();
  const fileOf = (number: number): OpenFile => {
    const forwarded = forward<OpenFile>(FILE_METHODS, number);
    const file: OpenFile = {
      ...forwarded,
      read: (target, position) =>
        inParts(target, async (part, done) => {
          const bytes = (await call(number, "read", [part.length, position + done])) as Uint8Array;
          part.set(bytes);
          return bytes.length;
        }),
      // Copy the bytes, because posting a view would send its whole buffer.
      write: (source, position, how) => inParts(source, (part, done) => forwarded.write(new Uint8Array(part), position + done, how)),
      close: () => (opened.delete(file), forwarded.close()),
      [Symbol.asyncDispose]: async () => (opened.has(file) ? closeIfOpen(file) : undefined),
    };
    opened.add(file);
    return file;
  };
  const volume: Volume = {
    ...forward<Volume>(VOLUME_METHODS),
    readOnly,
    open: async (...args) => fileOf((await call(undefined, "open", args)) as number),
    readFile: (path) => readWhole(volume, path),
    writeFile: (path, content, options = {}) => writeWhole(volume, path, content, options),
    close: async () => void (await Promise.all([...opened].map((file) => file.close()))),
    [Symbol.asyncDispose]: () => volume.close(),
  };
  return volume;
}

async function inParts(bytes: Uint8Array, move: (part: Uint8Array, done: number) => Promise<number>): Promise<number> {
  for (let done = 0; ;) {
    const part = bytes.subarray(done, done + MAX_TRANSFER);
    const moved = await move(part, done);
    done += moved;
    if (moved < part.length || done === bytes.length) return done;
  }
}
