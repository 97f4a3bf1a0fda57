// Derives the guest's time from the host's clocks.
import { LONGEST_SLEEP_MS } from "../../abi/hv-shared.ts";

/** A longer gap counts as sleep. The limit is well below the 20 seconds after which Linux reports that it was stuck. */
const LONGEST_GAP_MS = 4 * LONGEST_SLEEP_MS;
/** How often the host's date is looked at, and how far it may then be from where guest time puts it. */
const DATE_TOLERANCE_MS = 1000;

/**
 * Guest time in milliseconds. It follows the host's monotonic clock, except that it leaves out the time for
 * which the partition was paused or the computer slept. No timer falls due in that time, so none piles up.
 * `onSkip` hears when the host's date has moved against it.
 */
export class GuestClock {
  readonly #hostNow: () => number;
  readonly #hostDate: () => number;
  readonly #onSkip: (guestMs: number) => void;
  #origin = 0;
  #dateOrigin = 0;
  #latest = 0;
  #dateCheckDue = 0;

  constructor(hostNow: () => number, hostDate: () => number, onSkip: (guestMs: number) => void) {
    this.#hostNow = hostNow;
    this.#hostDate = hostDate;
    this.#onSkip = onSkip;
  }

  continueFrom(guestMs: number): void {
    this.#origin = this.#hostNow() - guestMs;
    this.#dateOrigin = this.#hostDate() - guestMs;
    this.#latest = guestMs;
    this.#dateCheckDue = guestMs + DATE_TOLERANCE_MS;
  }

  readonly now = (): number => {
    const time = this.#hostNow() - this.#origin;
    if (time - this.#latest > LONGEST_GAP_MS) return this.#skipFrom(this.#latest);
    if (time >= this.#dateCheckDue) {
      // On Linux and macOS the monotonic clock stops while the computer sleeps, and only the date shows it.
      if (Math.abs(this.#hostDate() - this.#dateOrigin - time) > DATE_TOLERANCE_MS) return this.#skipFrom(time);
      this.#dateCheckDue = time + DATE_TOLERANCE_MS;
    }
    return (this.#latest = time);
  };

  #skipFrom(guestMs: number): number {
    this.continueFrom(guestMs);
    this.#onSkip(guestMs);
    return guestMs;
  }
}
