import { errorMessage } from "../base/errors.ts";
import { scatter, totalLength } from "./buffers.ts";
import { type ByteSource, modifiedStamp, type OpenFile } from "./byte-source.ts";

type Readable = Pick<ByteSource, "name" | "size" | "read"> & Partial<Pick<ByteSource, "stamp" | "choice" | "remote" | "readNew" | "close">>;

export function readOnlySource(readable: Readable): ByteSource {
  const refuse = (): never => {
    throw new Error(`${readable.name} is read-only`);
  };
  return { writable: false, write: refuse, truncate: refuse, flush() {}, close() {}, ...readable };
}

/** Hosts drop the data of a failed flush and report that only once. With this source, every later flush fails too. */
export function withLastingFlushFailure(source: ByteSource): ByteSource {
  let failure: unknown;
  const flush = async (): Promise<void> => {
    try {
      await source.flush();
    } catch (error) {
      failure ??= error;
    }
    if (failure) throw failure;
  };
  return new Proxy(source, {
    get(target, key) {
      const value: unknown = key === "flush" ? flush : Reflect.get(target, key);
      return typeof value === "function" ? value.bind(target) : value;
    },
  });
}

/** If there is a stamp, the files are opened read-only and have it in place of their own. */
export function withStamp(openFile: OpenFile, stamp: string | undefined): OpenFile {
  if (stamp === undefined) return openFile;
  return async (location) => {
    const file = await openFile(location, { writable: false });
    const { name, size, remote } = file;
    return readOnlySource({
      name,
      size,
      remote,
      stamp,
      read: file.read.bind(file),
      readNew: file.readNew?.bind(file),
      close: file.close.bind(file),
    });
  };
}

/** A `File`'s name. */
export function blobName(blob: Blob): string | undefined {
  return "name" in blob && typeof blob.name === "string" ? blob.name : undefined;
}

/** Reads only the slices that are asked for. */
export function blobSource(blob: Blob, name = blobName(blob) ?? "(a Blob)"): ByteSource {
  const modified = "lastModified" in blob ? blob.lastModified : undefined;
  const readNew = async (offset: number, length: number): Promise<Uint8Array<ArrayBuffer>> => {
    const slice = blob.slice(offset, offset + length);
    const content = await slice.arrayBuffer().catch((error: unknown) => {
      throw new Error(`${name} was changed or removed while in use: ${errorMessage(error)}`, { cause: error });
    });
    if (content.byteLength < length) throw new Error(`${name} ends before byte ${offset + length}`);
    return new Uint8Array(content);
  };
  return readOnlySource({
    name,
    size: blob.size,
    stamp: typeof modified === "number" ? modifiedStamp(modified) : undefined,
    readNew,
    read: async (offset, buffers) => void scatter(await readNew(offset, totalLength(buffers)), buffers),
  });
}

export function bytesSource(bytes: Uint8Array, name = "(bytes in memory)"): ByteSource {
  return readOnlySource({ name, size: bytes.length, read: (offset, buffers) => scatter(bytes.subarray(offset), buffers) });
}
