const TURN_MS = 20;

/**
 * Shares a thread with long work whose steps all finish at once. Such work never leaves the microtask queue, so
 * without this no message, timer or cancellation would get through until it had ended.
 */
export class Pacer {
  #turnStart = performance.now();

  /** Await it after each step. It is a promise only when the work has had its turn. */
  pace(): Promise<void> | undefined {
    if (performance.now() - this.#turnStart < TURN_MS) return undefined;
    return new Promise((resolve) => setTimeout(resolve)).then(() => {
      this.#turnStart = performance.now();
    });
  }
}
