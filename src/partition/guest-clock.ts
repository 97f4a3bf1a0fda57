import { LONGEST_SLEEP_MS } from "./hv-abi.ts";

/** Well short of the 20 seconds after which Linux reports that it has been stuck. */
const LONGEST_GAP_MS = 4 * LONGEST_SLEEP_MS;

/**
 * Guest time in milliseconds. It follows the host's monotonic clock, except that it leaves out the time for
 * which the partition was paused or the computer slept. No timer falls due in that time, so none piles up.
 */
export class GuestClock {
  readonly #hostNow: () => number;
  readonly #onSkip: (guestMs: number) => void;
  #origin = 0;
  #latest = 0;

  constructor(hostNow: () => number, onSkip: (guestMs: number) => void) {
    this.#hostNow = hostNow;
    this.#onSkip = onSkip;
  }

  continueFrom(guestMs: number): void {
    this.#origin = this.#hostNow() - guestMs;
    this.#latest = guestMs;
  }

  readonly now = (): number => {
    const time = this.#hostNow() - this.#origin;
    if (time - this.#latest <= LONGEST_GAP_MS) return (this.#latest = time);
    this.continueFrom(this.#latest);
    this.#onSkip(this.#latest);
    return this.#latest;
  };
}
