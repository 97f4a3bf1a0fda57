import { toVolumeError, VolumeError } from "./linux.ts";
import type { Awaitable } from "./store.ts";

/** Runs a volume's requests one at a time, so that nothing can come between a check and its act. */
export class Requests {
  readonly readOnly: boolean;
  #last: Promise<unknown> = Promise.resolve();
  #closed = false;

  constructor(readOnly: boolean) {
    this.readOnly = readOnly;
  }

  run<Result>(request: () => Awaitable<Result>): Promise<Result> {
    if (this.#closed) return Promise.reject(new VolumeError("EBADF", "the volume is closed"));
    const result = this.#last.then(request).catch((error: unknown) => Promise.reject(toVolumeError(error)));
    this.#last = result.catch(() => undefined);
    return result;
  }

  /** Like `run`, but for a request that changes something. It fails on a read-only volume. */
  change<Result>(request: () => Awaitable<Result>): Promise<Result> {
    return this.readOnly ? Promise.reject(new VolumeError("EROFS")) : this.run(request);
  }

  /** Runs a last request, the first time that it is called. */
  async close(request: () => Awaitable<void>): Promise<void> {
    const result = this.#closed ? this.#last : this.run(request);
    this.#closed = true;
    await result;
  }
}
