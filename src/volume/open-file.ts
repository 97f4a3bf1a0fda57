import {
  applyAttributes,
  type Attributes,
  type Caller,
  checkAttributes,
  checkNumbers,
  dropPrivileges,
  getXattr,
  listXattrs,
  removeXattr,
  setXattr,
} from "./attributes.ts";
import "../base/dispose.ts";
import { constants, O_ACCMODE, VolumeError } from "./linux.ts";
import type { Requests } from "./requests.ts";
import type { Awaitable, Stat, StoreFile } from "./store.ts";

const { O_RDONLY, O_WRONLY, O_APPEND, O_DSYNC } = constants;

export interface DirectoryEntry {
  name: string;
  /** The offset at which the listing goes on after this entry. */
  next: number;
}

/** A file or directory that is open. It outlives its names. */
export type OpenFile = Pick<LocalFile, keyof LocalFile>;

export function closeIfOpen(file: OpenFile): Promise<void> {
  return file.close().catch((error: unknown) => {
    if (!(error instanceof VolumeError && error.code === "EBADF")) throw error;
  });
}

export class LocalFile {
  readonly #file: StoreFile;
  readonly #requests: Requests;
  readonly #flags: number;
  readonly #isDirectory: boolean;
  readonly #onClose: () => void;
  #names: string[] | undefined;
  #closed = false;

  /** @internal */
  constructor(file: StoreFile, requests: Requests, flags: number, isDirectory: boolean, onClose: () => void) {
    this.#file = file;
    this.#requests = requests;
    this.#flags = flags;
    this.#isDirectory = isDirectory;
    this.#onClose = onClose;
  }

  stat(): Promise<Stat> {
    return this.#run((file) => file.stat());
  }

  /** Fills `target` as far as the file goes, and returns the count. */
  read(target: Uint8Array, position: number): Promise<number> {
    return this.#run((file) => {
      checkNumbers({ position }, Number.MAX_SAFE_INTEGER);
      if ((this.#flags & O_ACCMODE) === O_WRONLY) throw new VolumeError("EBADF", "the file is not open for reading");
      if (this.#isDirectory) throw new VolumeError("EISDIR");
      return file.read(target, position);
    });
  }

  /** Returns the count, which falls short only when the volume has filled up. O_APPEND, or `append`, overrides `position`. */
  write(source: Uint8Array, position: number, { append = false, ...caller }: Caller & { append?: boolean } = {}): Promise<number> {
    return this.#run(async (file) => {
      const appends = append || (this.#flags & O_APPEND) !== 0;
      const start = appends ? (await file.stat()).size : position;
      checkNumbers({ position: start, end: start + source.length }, Number.MAX_SAFE_INTEGER);
      if ((this.#flags & O_ACCMODE) === O_RDONLY) throw new VolumeError("EBADF", "the file is not open for writing");
      if (source.length === 0) return 0;
      await dropPrivileges(file, caller);
      const written = await (appends ? file.append(source) : file.write(source, start));
      if (this.#flags & O_DSYNC) await file.flush(true);
      return written;
    });
  }

  /**
   * Lists up to `limit` entries, without "." and "..". Offset 0 reads the directory afresh. Any other offset continues that listing, so no
   * entry is missed or repeated, whatever is created or removed meanwhile.
   */
  readdir(offset = 0, limit = Infinity): Promise<DirectoryEntry[]> {
    return this.#run(async (file) => {
      checkNumbers({ offset });
      if (!this.#isDirectory) throw new VolumeError("ENOTDIR");
      if (offset === 0 || !this.#names) this.#names = (await file.list()).sort();
      return this.#names.slice(offset, offset + limit).map((name, index) => ({ name, next: offset + index + 1 }));
    });
  }

  setAttributes(attributes: Attributes): Promise<Stat> {
    return this.#change(async (file) => {
      checkAttributes(attributes);
      if (attributes.size !== undefined) {
        if ((this.#flags & O_ACCMODE) === O_RDONLY) throw new VolumeError("EINVAL", "the file is not open for writing");
        await dropPrivileges(file, attributes);
        await file.truncate(attributes.size);
      }
      return applyAttributes(file, attributes);
    });
  }

  async truncate(size: number, caller: Caller = {}): Promise<void> {
    await this.setAttributes({ ...caller, size });
  }

  getXattr(name: string): Promise<Uint8Array> {
    return this.#run((file) => getXattr(file, name));
  }

  listXattrs(): Promise<string[]> {
    return this.#run(listXattrs);
  }

  setXattr(name: string, value: Uint8Array, flags = 0): Promise<void> {
    return this.#change((file) => setXattr(file, name, value, flags));
  }

  removeXattr(name: string): Promise<void> {
    return this.#change((file) => removeXattr(file, name));
  }

  /** Lets the host see what was written, as `close` does. */
  flush(): Promise<void> {
    return this.#run((file) => file.flush(false));
  }

  fsync(): Promise<void> {
    return this.#run((file) => file.flush(true));
  }

  close(): Promise<void> {
    return this.#run((file) => {
      this.#closed = true;
      this.#onClose();
      return file.close();
    });
  }

  /** Closes the file at the end of the scope of an `await using`, unless it or its volume has been closed already. */
  [Symbol.asyncDispose](): Promise<void> {
    return closeIfOpen(this);
  }

  #run<Result>(request: (file: StoreFile) => Awaitable<Result>): Promise<Result> {
    return this.#requests.run(() => request(this.#stillOpen()));
  }

  #change<Result>(request: (file: StoreFile) => Awaitable<Result>): Promise<Result> {
    return this.#requests.change(() => request(this.#stillOpen()));
  }

  #stillOpen(): StoreFile {
    if (this.#closed) throw new VolumeError("EBADF", "the file is closed");
    return this.#file;
  }
}
