export const TICK_SECONDS = 2;

/** Tells a device of the guest's time, which does not pass during a pause. */
export class Ticker {
  readonly #elapse: (seconds: number) => void;
  readonly #sleepers: (() => void)[] = [];
  #timer: ReturnType<typeof setInterval> | undefined;

  constructor(elapse: (seconds: number) => void) {
    this.#elapse = elapse;
  }

  get running(): boolean {
    return this.#timer !== undefined;
  }

  setRunning(running: boolean): void {
    clearInterval(this.#timer);
    this.#timer = running ? setInterval(() => this.#tick(), TICK_SECONDS * 1000) : undefined;
    if (!running) this.#wake();
  }

  /** Resolves at the next tick, or when the guest's time stops. */
  next(): Promise<void> {
    return new Promise((resolve) => this.#sleepers.push(resolve));
  }

  #tick(): void {
    this.#elapse(TICK_SECONDS);
    this.#wake();
  }

  #wake(): void {
    for (const wake of this.#sleepers.splice(0)) wake();
  }
}
