/** While the clock stands still, an alarm looks at it no more often than this. */
const STOPPED_POLL_MS = 250;

/** Counts milliseconds only while the guest runs, so that no connection times out because the guest is paused. */
export class Clock {
  #stoppedAt: number | undefined = performance.now();
  #stoppedFor = 0;

  get isRunning(): boolean {
    return this.#stoppedAt === undefined;
  }

  now(): number {
    return (this.#stoppedAt ?? performance.now()) - this.#stoppedFor;
  }

  setRunning(running: boolean): void {
    const now = this.now();
    this.#stoppedFor = performance.now() - now;
    this.#stoppedAt = running ? undefined : now + this.#stoppedFor;
  }
}

/** A timer whose deadline may move with every packet. Putting it off costs nothing, because that is only noticed when the timer fires. */
export class Alarm {
  readonly #clock: Clock;
  readonly #ring: () => void;
  #deadline = Infinity;
  #armedFor = Infinity;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(clock: Clock, ring: () => void) {
    this.#clock = clock;
    this.#ring = ring;
  }

  /** `deadline` is a reading of the clock, or `Infinity` for never. */
  set(deadline: number): void {
    this.#deadline = deadline;
    if (deadline >= this.#armedFor) return;
    clearTimeout(this.#timer);
    this.#armedFor = deadline;
    const wait = Math.max(Math.ceil(deadline - this.#clock.now()), this.#clock.isRunning ? 0 : STOPPED_POLL_MS);
    this.#timer = setTimeout(() => this.#fire(), wait);
  }

  cancel(): void {
    clearTimeout(this.#timer);
    this.#deadline = this.#armedFor = Infinity;
  }

  #fire(): void {
    const deadline = this.#deadline;
    this.cancel();
    if (this.#clock.now() >= deadline) this.#ring();
    else this.set(deadline);
  }
}
