import type { Completion } from "./disk.ts";

/**
 * The bytes of an image file, wherever they are kept. Callers stay within `size`. Buffers may be views of
 * shared memory, and a source lets go of them once the call has completed. Failures are thrown or rejected.
 */
export interface ByteSource {
  /** For messages and the inspect tree. */
  readonly name: string;
  readonly size: number;
  readonly writable: boolean;
  /** Fills every buffer, in order, with the bytes from `offset` on. A short read is a failure. */
  read(offset: number, buffers: readonly Uint8Array[]): Completion;
  /** Stores every buffer, in order, from `offset` on. A short write is a failure. */
  write(offset: number, buffers: readonly Uint8Array[]): Completion;
  /** Completes once every write that completed before the call would survive a power cut. */
  flush(): Completion;
  close(): Completion;
}

/** How the host opens a path or a URL. Failure to open it as asked is a `ConfigError` that names it. */
export type OpenFile = (location: string, options: { writable: boolean }) => Promise<ByteSource>;
