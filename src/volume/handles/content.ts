import { toVolumeError, VolumeError } from "../linux.ts";
import { Requests } from "../requests.ts";
import { type Change, Draft } from "./draft.ts";

/** A browser has no sparse files, so it would write out every zero before this. */
const MAX_SIZE = 2 ** 36;
/** A file that stays open is released to the host after this long. Writing to it again means copying it, so a large file waits longer. */
const RELEASE_AFTER_MS = 100;
const BYTES_PER_FURTHER_MS = 10_000;

/** Only a worker has synchronous access, and only to OPFS. */
type FileHandle = Omit<FileSystemFileHandle, "createSyncAccessHandle"> & Partial<Pick<FileSystemFileHandle, "createSyncAccessHandle">>;

/** Called with the file as our writes have left it, and with whether the host had written to it as well. */
export type OnWritten = (file: File, byHostToo: boolean) => void;

/**
 * The bytes of a file that a browser holds. While we write, the host cannot use the file: synchronous access locks it, and a draft hides
 * the changes. Both are slow to set up, so they are kept until someone needs to see the result, or a moment has passed.
 */
export class HandleContent {
  readonly #handle: () => Promise<FileHandle>;
  readonly #onWritten: OnWritten;
  /** Keeps the timer's work apart from the store's. */
  readonly #turns = new Requests(false);
  #access: FileSystemSyncAccessHandle | undefined;
  #draft: Draft | undefined;
  #timer: ReturnType<typeof setTimeout> | undefined;
  /** Whether anything was written by synchronous access since the last durable flush. */
  #unsynced = false;
  #failure: VolumeError | undefined;

  constructor(handle: () => Promise<FileHandle>, onWritten: OnWritten = () => {}) {
    this.#handle = handle;
    this.#onWritten = onWritten;
  }

  /** The file's size while the folder may not yet show all that was written, and otherwise undefined. */
  pendingSize(): Promise<number | undefined> {
    return this.#turns.run(async () => {
      if (await this.#draft?.isOutdated()) await this.#release();
      return this.#access?.getSize() ?? this.#draft?.size;
    });
  }

  read(target: Uint8Array, position: number): Promise<number> {
    return this.#turns.run(async () => {
      if (this.#access) return position < this.#access.getSize() ? this.#access.read(target, { at: position }) : 0;
      await this.#release();
      const file = await (await this.#handle()).getFile();
      const bytes = new Uint8Array(await file.slice(position, position + target.length).arrayBuffer());
      target.set(bytes);
      return bytes.length;
    });
  }

  /** Without a position, it writes at the end. */
  write(source: Uint8Array, position?: number): Promise<number> {
    return this.#turns.run(async () => {
      if (!this.#access) await this.#change({ bytes: new Uint8Array(source), position }, (position ?? 0) + source.length);
      else if ((position ?? 0) + source.length > MAX_SIZE) throw new VolumeError("EFBIG");
      const count = this.#access?.write(source, { at: position ?? this.#access.getSize() }) ?? source.length;
      // Chromium reports a full store in a private window as a count that makes no sense.
      if (count === 0 || count > source.length) throw new VolumeError("ENOSPC");
      return count;
    });
  }

  truncate(size: number): Promise<void> {
    return this.#turns.run(async () => {
      await this.#change({ size }, size);
      this.#access?.truncate(size);
    });
  }

  /** Finishes writing, and releases the file. It rejects if any earlier write was lost. */
  flush(durable: boolean): Promise<void> {
    return this.#turns.run(async () => {
      try {
        if (durable && this.#unsynced) {
          // If this fails, somebody else has taken or removed the file since.
          this.#access ??= await this.#handle()
            .then((handle) => handle.createSyncAccessHandle?.())
            .catch(() => undefined);
          this.#access?.flush();
          this.#unsynced = false;
        }
      } finally {
        await this.#release().catch(() => undefined);
      }
      const failure = this.#failure;
      this.#failure = undefined;
      if (failure) throw failure;
    });
  }

  /** Applies the change to a draft, unless the file has synchronous access. */
  async #change(change: Change, end: number): Promise<void> {
    if (end > MAX_SIZE) throw new VolumeError("EFBIG");
    // After a lost write, later ones fail too. They would leave a file with a hole that looks like data.
    if (this.#failure) throw this.#failure;
    if (!this.#access && !this.#draft) {
      const handle = await this.#handle();
      this.#access = await handle.createSyncAccessHandle?.().catch(() => undefined);
      if (this.#access) this.#unsynced = true;
      else this.#draft = await Draft.begin(handle, change);
      const delay = RELEASE_AFTER_MS + (this.#draft?.size ?? 0) / BYTES_PER_FURTHER_MS;
      this.#timer = setTimeout(() => void this.#turns.run(() => this.#release()).catch(() => undefined), delay);
    }
    await this.#onDraft((draft) => draft.apply(change));
  }

  async #release(): Promise<void> {
    clearTimeout(this.#timer);
    const access = this.#access;
    if (!access && !this.#draft) return;
    this.#access = undefined;
    access?.close();
    const byHostToo = await this.#onDraft((draft) => draft.commit());
    this.#draft = undefined;
    this.#onWritten(await (await this.#handle()).getFile(), byHostToo ?? false);
  }

  /** A draft that fails drops all that was written to it, and the file stays as it was. */
  async #onDraft<Result>(step: (draft: Draft) => Promise<Result>): Promise<Result | undefined> {
    try {
      return this.#draft && (await step(this.#draft));
    } catch (error) {
      clearTimeout(this.#timer);
      await this.#draft?.abort();
      this.#draft = undefined;
      throw (this.#failure = toVolumeError(error));
    }
  }
}
