// Memory that is loaded when it is first used. One thread is the pager, and never blocks. Any other that meets
// an absent page asks for it and sleeps.

import { PAGE_ABSENT, PAGE_COUNT, PAGE_STATES, PAGER_FAILURE, PAGER_FAILURE_SIZE, PAGER_PROGRESS, PAGER_REQUEST } from "../abi/memory.ts";
import { errorMessage } from "../base/errors.ts";
import { MiB, PAGE_SIZE } from "../base/size.ts";

/** How much is loaded at a time. */
export const PAGER_UNIT = 2 * MiB;

/** The memories that this thread is the pager of. If it waited for one of their pages, it would wait for itself. */
const pagedHere = new WeakSet<SharedArrayBuffer>();

function views(shared: SharedArrayBuffer): { states: Uint8Array; request: Int32Array; progress: Int32Array; failure: Uint8Array } {
  return {
    states: new Uint8Array(shared, PAGE_STATES, PAGE_COUNT),
    request: new Int32Array(shared, PAGER_REQUEST, 1),
    progress: new Int32Array(shared, PAGER_PROGRESS, 1),
    failure: new Uint8Array(shared, PAGER_FAILURE, PAGER_FAILURE_SIZE),
  };
}

/** Blocks until the page at an offset of the shared memory is there. Throws if it cannot be loaded. */
export function waitForPage(shared: SharedArrayBuffer, offset: number): void {
  if (pagedHere.has(shared)) throw new Error("a movable region must be loaded before this thread uses it");
  const { states, request, progress, failure } = views(shared);
  const page = offset >>> 12;
  for (;;) {
    const seen = Atomics.load(progress, 0);
    if (!(Atomics.load(states, page) & PAGE_ABSENT)) return;
    if (failure[0] !== 0) throw new Error(new TextDecoder().decode(failure.slice(0, failure.indexOf(0))));
    // Another thread's request may replace this one. Serving that request wakes this thread too, which then asks again.
    Atomics.store(request, 0, page);
    Atomics.notify(request, 0);
    Atomics.wait(progress, 0, seen);
  }
}

export class Pager {
  readonly #views: ReturnType<typeof views>;
  readonly #load: (offset: number) => void | Promise<void>;
  #closed = false;

  /** `load` fills at least the page at that offset of the shared memory, and then calls `markPresent`. */
  constructor(shared: SharedArrayBuffer, load: (offset: number) => void | Promise<void>) {
    pagedHere.add(shared);
    this.#views = views(shared);
    this.#load = load;
  }

  markAbsent(offset: number, length: number): void {
    for (let page = offset / PAGE_SIZE; page < (offset + length) / PAGE_SIZE; page++) Atomics.or(this.#views.states, page, PAGE_ABSENT);
  }

  markPresent(offset: number, length: number): void {
    for (let page = offset / PAGE_SIZE; page < (offset + length) / PAGE_SIZE; page++) Atomics.and(this.#views.states, page, ~PAGE_ABSENT);
    this.#announce();
  }

  isAbsent(offset: number): boolean {
    return (Atomics.load(this.#views.states, offset >>> 12) & PAGE_ABSENT) !== 0;
  }

  /** Answers requests until `close`. */
  async serve(): Promise<void> {
    const { request } = this.#views;
    try {
      while (!this.#closed) {
        const offset = Atomics.exchange(request, 0, 0) * PAGE_SIZE;
        if (offset === 0) {
          await Atomics.waitAsync(request, 0, 0).value;
        } else if (this.isAbsent(offset)) {
          await this.#load(offset);
        } else {
          this.#announce();
        }
      }
    } catch (error) {
      this.fail(error);
    }
  }

  /** Every wait for an absent page throws from now on. */
  fail(error: unknown): void {
    const { failure } = this.#views;
    const message = new TextEncoder().encode(errorMessage(error) || "memory could not be loaded").subarray(0, failure.length - 1);
    failure.set(message.subarray(1), 1);
    Atomics.store(failure, 0, message[0]!);
    this.#announce();
  }

  close(): void {
    this.#closed = true;
    Atomics.notify(this.#views.request, 0);
  }

  #announce(): void {
    Atomics.add(this.#views.progress, 0, 1);
    Atomics.notify(this.#views.progress, 0);
  }
}
