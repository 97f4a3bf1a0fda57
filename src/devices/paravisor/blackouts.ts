/** A time in which the guest's requests were not served. */
export type Blackout = {
  /** What ended the blackout. */
  readonly kind: "servicing" | "fall-back" | "recovery";
  /** When it ended, in milliseconds since 1970. */
  readonly end: number;
  readonly ms: number;
};

const KEPT = 32;

/** The latest blackouts, oldest first. */
export class Blackouts {
  readonly #past: Blackout[] = [];
  #start: number | undefined;

  /** Starts a blackout, unless one has already started. `at` is a reading of `performance.now`. */
  begin(at = performance.now()): void {
    this.#start ??= at;
  }

  /** Ends the blackout, and returns its length in milliseconds. */
  end(kind: Blackout["kind"]): number {
    const ms = performance.now() - (this.#start ?? performance.now());
    this.#start = undefined;
    if (this.#past.push({ kind, end: Date.now(), ms }) > KEPT) this.#past.shift();
    return ms;
  }

  inspect(): Blackout[] {
    return this.#past;
  }
}
