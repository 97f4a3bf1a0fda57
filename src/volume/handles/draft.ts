import { MiB } from "../../base/size.ts";
import { VolumeError } from "../linux.ts";

type FileHandle = Pick<FileSystemFileHandle, "getFile" | "createWritable">;

/** A write without a position goes to the end of the file. */
export type Change = { bytes: Uint8Array<ArrayBuffer>; position?: number } | { size: number };

/** The most written bytes that are remembered, to be written again if the host changes the file meanwhile. */
const MAX_REMEMBERED = 64 * MiB;

/**
 * Changes to a file in a picked folder. A browser writes them to a hidden copy, which replaces the file when it is committed. That
 * would undo whatever the host has written since the copy was made, so the changes are then made again on a fresh copy.
 */
export class Draft {
  size: number;
  readonly #handle: FileHandle;
  readonly #original: File;
  readonly #stream: FileSystemWritableFileStream;
  #changes: Change[] | undefined = [];
  #written = 0;

  static async begin(handle: FileHandle, first: Change): Promise<Draft> {
    const original = await handle.getFile();
    return new Draft(handle, original, await handle.createWritable({ keepExistingData: !("size" in first && first.size === 0) }));
  }

  private constructor(handle: FileHandle, original: File, stream: FileSystemWritableFileStream) {
    this.#handle = handle;
    this.#original = original;
    this.#stream = stream;
    this.size = original.size;
  }

  async apply(change: Change): Promise<void> {
    if ("size" in change) {
      await this.#stream.truncate((this.size = change.size));
    } else {
      const { bytes, position = this.size } = change;
      await this.#stream.write({ type: "write", position, data: bytes });
      this.size = Math.max(this.size, position + bytes.length);
      if ((this.#written += bytes.length) > MAX_REMEMBERED) this.#changes = undefined;
    }
    this.#changes?.push(change);
  }

  /** Whether the host has changed the file since the copy was made. */
  async isOutdated(): Promise<boolean> {
    const { size, lastModified } = await this.#handle.getFile();
    return size !== this.#original.size || lastModified !== this.#original.lastModified;
  }

  /** Resolves with whether the host had changed the file too. */
  async commit(): Promise<boolean> {
    if (!(await this.isOutdated())) return this.#stream.close().then(() => false);
    await this.abort();
    if (!this.#changes?.[0]) throw new VolumeError("ESTALE", "the host changed the file during a large write");
    const again = await Draft.begin(this.#handle, this.#changes[0]);
    try {
      for (const change of this.#changes) await again.apply(change);
      await again.commit();
    } catch (error) {
      await again.abort();
      throw error;
    }
    return true;
  }

  abort(): Promise<void> {
    return this.#stream.abort().catch(() => undefined);
  }
}
