// A relayed request wakes this thread twice, and a wake-up through the event loop costs more than all its work on
// the request. So after any work it first polls, as a hypervisor does for a halted processor, and then blocks briefly.

/** The thread polls for this long, and then blocks for this long. Messages and timers wait meanwhile. */
const WAIT_MS = 1;
const MAX_POLLS_SKIPPED = 64;

export class Linger {
  #penalty = 0;
  #toSkip = 0;

  /** Returns whether the first word has become non-zero. */
  wait(words: Int32Array): boolean {
    const polls = this.#toSkip === 0;
    if (polls) {
      const end = performance.now() + WAIT_MS;
      while (Atomics.load(words, 0) === 0 && performance.now() < end);
    } else {
      this.#toSkip--;
    }
    const outcome = Atomics.wait(words, 0, 0, WAIT_MS);
    if (polls && outcome === "not-equal") this.#penalty >>= 1;
    // If work arrives only once this thread sleeps, its sender may have been waiting for this core. So poll less often.
    if (polls && outcome === "ok") {
      this.#toSkip = this.#penalty;
      this.#penalty = Math.min(this.#penalty * 2 || 1, MAX_POLLS_SKIPPED);
    }
    return outcome !== "timed-out";
  }
}
