const TURN_MS = 20;

/**
 * Shares a thread with long work whose steps all finish at once. Such work never leaves the microtask queue, so
 * without this no message, timer or cancellation would get through until it had ended.
 */
export class Pacer {
  #turnStart = performance.now();

  /** Await this after each step. It returns a promise only when the work has used up its turn and must yield. */
  pace(): Promise<void> | undefined {
    if (performance.now() - this.#turnStart < TURN_MS) return undefined;
    return new Promise((resolve) => setTimeout(resolve)).then(() => {
      this.#turnStart = performance.now();
    });
  }
}
