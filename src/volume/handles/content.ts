import { toVolumeError, VolumeError } from "../linux.ts";

/** A browser has no sparse files, so it would write out every zero before this. */
const MAX_SIZE = 2 ** 36;

/** Only a worker has synchronous access, and only to OPFS. */
type FileHandle = Omit<FileSystemFileHandle, "createSyncAccessHandle"> &
  Partial<Pick<FileSystemFileHandle, "createSyncAccessHandle">>;

/**
 * The bytes of a file that a browser holds. A stream writes to a hidden copy, which takes the file's place when
 * the stream is closed, so that is put off until someone needs to see the result.
 */
export class HandleContent {
  readonly #handle: () => Promise<FileHandle>;
  #access: FileSystemSyncAccessHandle | undefined;
  #stream: FileSystemWritableFileStream | undefined;
  #failure: VolumeError | undefined;

  constructor(handle: () => Promise<FileHandle>) {
    this.#handle = handle;
  }

  /** Whether the file may not yet show all that was written. */
  get writing(): boolean {
    return this.#access !== undefined || this.#stream !== undefined;
  }

  async read(target: Uint8Array, position: number): Promise<number> {
    if (this.#access) return position < this.#access.getSize() ? this.#access.read(target, { at: position }) : 0;
    await this.#commit();
    const file = await (await this.#handle()).getFile();
    const bytes = new Uint8Array(await file.slice(position, position + target.length).arrayBuffer());
    target.set(bytes);
    return bytes.length;
  }

  async write(source: Uint8Array, position: number): Promise<number> {
    await this.#prepare(position + source.length, true);
    await this.#onStream((stream) => stream.write({ type: "write", position, data: new Uint8Array(source) }));
    const count = this.#access?.write(source, { at: position }) ?? source.length;
    // Chromium reports a full store in a private window as a count that makes no sense.
    if (count === 0 || count > source.length) throw new VolumeError("ENOSPC");
    return count;
  }

  async truncate(size: number): Promise<void> {
    await this.#prepare(size, size > 0);
    await this.#onStream((stream) => stream.truncate(size));
    this.#access?.truncate(size);
  }

  /** Finishes writing, and lets go of the file. It reports any earlier write that was lost. */
  async flush(durable: boolean): Promise<void> {
    const access = this.#access;
    this.#access = undefined;
    try {
      if (durable) access?.flush();
    } finally {
      access?.close();
    }
    await this.#commit().catch(() => undefined);
    const failure = this.#failure;
    this.#failure = undefined;
    if (failure) throw failure;
  }

  async #prepare(end: number, keepExistingData: boolean): Promise<void> {
    if (end > MAX_SIZE) throw new VolumeError("EFBIG");
    // Writes after a lost one would leave a file with a hole that looks like data.
    if (this.#failure) throw this.#failure;
    if (this.writing) return;
    const handle = await this.#handle();
    this.#access = await handle.createSyncAccessHandle?.().catch(() => undefined);
    if (!this.#access) this.#stream = await handle.createWritable({ keepExistingData });
  }

  async #commit(): Promise<void> {
    await this.#onStream((stream) => stream.close());
    this.#stream = undefined;
  }

  /** A stream that fails drops all that was written to it, and the file stays as it was. */
  async #onStream(step: (stream: FileSystemWritableFileStream) => Promise<void>): Promise<void> {
    try {
      if (this.#stream) await step(this.#stream);
    } catch (error) {
      await this.#stream?.abort().catch(() => undefined);
      this.#stream = undefined;
      throw (this.#failure = toVolumeError(error));
    }
  }
}
