// A relayed request wakes this thread twice, and a wake-up through the event loop costs more than all its work on
// the request. So after any work it first polls, as a hypervisor does for a halted processor, and then blocks briefly.

const POLL_MS = 0.3;
/** Messages and timers wait meanwhile. */
const BLOCK_MS = 1;
const MAX_POLLS_SKIPPED = 64;

export class Linger {
  /** Polling in vain takes a core from a thread that has work, so each time it is left out for twice as long. */
  #penalty = 0;
  #toSkip = 0;

  /** Returns whether the first word has become non-zero. */
  wait(words: Int32Array): boolean {
    if (this.#toSkip > 0) {
      this.#toSkip--;
    } else {
      const end = performance.now() + POLL_MS;
      while (Atomics.load(words, 0) === 0 && performance.now() < end);
      const rung = Atomics.load(words, 0) !== 0;
      this.#penalty = rung ? this.#penalty >> 1 : Math.min(this.#penalty * 2 || 1, MAX_POLLS_SKIPPED);
      if (rung) return true;
      this.#toSkip = this.#penalty - 1;
    }
    return Atomics.wait(words, 0, 0, BLOCK_MS) !== "timed-out";
  }
}
