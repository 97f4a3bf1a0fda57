import type { Completion, SectorSize } from "./disk.ts";

/**
 * The bytes of an image file, wherever they are kept. Callers stay within `size`. Buffers may be views of
 * shared memory, and a source lets go of them once the call has completed. Failures are thrown or rejected.
 */
export interface ByteSource {
  /** The file's name in messages and in the inspect tree. */
  readonly name: string;
  readonly size: number;
  readonly writable: boolean;
  /** True if the bytes come over the network, so that callers should read as little as they can. */
  readonly remote?: boolean;
  /** A block device's own sector size, which its partition table counts in. */
  readonly sectorSize?: SectorSize;
  /** A value that the host changes whenever the content changes, such as a modification time. Its form is "kind: value". */
  readonly stamp?: string;
  /** A checksum of the URL's parameters that choose a file, such as "id=3". It is needed because `name` leaves out the query. */
  readonly choice?: string;
  /** Resolves another path on the same host without opening it, or gives undefined if no file is there. Only local files have this. */
  realPathOf?(path: string): Promise<string | undefined>;
  /** Fills every buffer, in order, with the bytes from `offset` on. A short read is a failure. */
  read(offset: number, buffers: readonly Uint8Array[]): Completion;
  /** Reads into a new buffer. A source has this if `read` would cost it an extra copy. */
  readNew?(offset: number, length: number): Promise<Uint8Array<ArrayBuffer>>;
  /** Stores every buffer, in order, from `offset` on. A short write is a failure. */
  write(offset: number, buffers: readonly Uint8Array[]): Completion;
  /** Cuts the file, or extends it with zeros. */
  truncate(size: number): Completion;
  /** Completes once every write that completed before the call would survive a power cut. */
  flush(): Completion;
  close(): Completion;
}

/** The file of a persistent layer. Its reads and writes are synchronous, so a layer's index and its data never disagree. */
export interface LayerFile extends ByteSource {
  read(offset: number, buffers: readonly Uint8Array[]): undefined;
  /** May extend the file. */
  write(offset: number, buffers: readonly Uint8Array[]): undefined;
  truncate(size: number): undefined;
  /** Throws if what has been written is gone, because someone else has deleted the file or cut it short. */
  checkKept?(): void;
  /** Takes all rights to the file from other users, if it is open for writing. */
  makePrivate?(): void;
}

export interface OpenOptions {
  readonly writable: boolean;
  /** Skips the reader's lock, which keeps writers away. That suits a file that is read once, or is only ever replaced whole. */
  readonly unlocked?: boolean;
}

/** How the host opens a path or a URL. Failure to open it as asked is a `ConfigError` that names it. */
export type OpenFile = (location: string, options: OpenOptions) => Promise<ByteSource>;

/** What disks need of Node or of the browser. */
export interface DiskHost {
  openFile: OpenFile;
  /** Opens a layer for one writer or for some readers, and refuses any other. A writer creates a missing one. */
  openLayer(name: string, options: { writable: boolean }): Promise<LayerFile>;
}

export async function readBytes(source: ByteSource, offset: number, length: number): Promise<Uint8Array<ArrayBuffer>> {
  if (source.readNew) return source.readNew(offset, length);
  const bytes = new Uint8Array(length);
  if (length > 0) await source.read(offset, [bytes]);
  return bytes;
}

export function modifiedStamp(milliseconds: number): string {
  return `modification time: ${new Date(Math.floor(milliseconds)).toISOString()}`;
}
