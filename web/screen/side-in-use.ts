export type Side = "screen" | "console";

/** Firmware and some kernels write to both sides, so the console counts only once the screen has been still for this long. */
const SCREEN_PRECEDENCE_MS = 2000;
/** Text that is printed this soon after a drawing may be the same text. */
const ECHO_MS = 600;
/** One line of the kernel's log must not take the place of a desktop. */
const CONSOLE_BYTES = 200;

/** Tells which side a guest is using, from what it draws and prints. */
export class SideInUse {
  readonly #report: (side: Side) => void;
  #isStill = false;
  /** What the guest has printed since it last drew. */
  #printed = 0;
  #lastDrawn = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(report: (side: Side) => void) {
    this.#report = report;
    this.drawn();
  }

  drawn(): void {
    this.stop();
    this.#isStill = false;
    this.#printed = 0;
    this.#lastDrawn = performance.now();
    this.#timer = setTimeout(() => {
      this.#isStill = true;
      this.printed(0);
    }, SCREEN_PRECEDENCE_MS);
    this.#report("screen");
  }

  printed(bytes: number): void {
    if (performance.now() - this.#lastDrawn > ECHO_MS) this.#printed += bytes;
    if (this.#isStill && this.#printed >= CONSOLE_BYTES) this.#report("console");
  }

  stop(): void {
    clearTimeout(this.#timer);
  }
}
