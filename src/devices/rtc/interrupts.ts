// The three interrupts of the MC146818. Their flags are worked out from the time that has passed whenever the guest looks, so a timer of
// the host's runs only while an interrupt is enabled.

import type { InterruptLine } from "../../hv/partition.ts";

/** The flags of status C. The bits that enable them in status B are in the same places. */
export const Flag = { periodic: 0x40, alarm: 0x20, update: 0x10 } as const;
export const ALL_FLAGS = Flag.periodic | Flag.alarm | Flag.update;
const C_INTERRUPT = 0x80;
const DAY_SECONDS = 86_400;
/** The host's timers are coarser than the fastest rates. So ticks that are up to this late are still delivered, one after another. */
const CATCH_UP_MS = 20;

/** What the clock's registers say about its interrupts. */
export interface InterruptSettings {
  /** The flags that raise the line. */
  readonly enabled: number;
  /** The periodic rate in hertz, or 0. */
  readonly rate: number;
  /** Whether the time advances, as the guest sees it. */
  readonly updating: boolean;
  /** Whether the alarm matches this second since 1970. */
  isAlarm(second: number): boolean;
}

export class RtcInterrupts {
  flags = 0;
  /** The flags cover all events up to this time of the clock. */
  checkedAt: number;
  readonly #line: InterruptLine;
  readonly #clock: { readonly time: number };
  readonly #settings: () => InterruptSettings;
  #lateTicks = 0;
  #running = false;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(line: InterruptLine, clock: { readonly time: number }, settings: () => InterruptSettings) {
    this.#line = line;
    this.#clock = clock;
    this.#settings = settings;
    this.checkedAt = clock.time;
  }

  /** Call it before and after a change to the settings. */
  update(): void {
    const [settings, time] = [this.#settings(), this.#clock.time];
    this.#setFlags(settings, this.checkedAt, time);
    this.checkedAt = time;
    const { enabled, rate, updating } = settings;
    const raised = (this.flags & enabled) !== 0;
    this.#line.set(raised);
    clearTimeout(this.#timer);
    const eventsPerSecond = enabled & Flag.periodic && rate ? rate : Number(updating && (enabled & ~Flag.periodic) !== 0);
    if (raised || !this.#running || eventsPerSecond === 0) return;
    const next = ((Math.floor((time / 1000) * eventsPerSecond) + 1) * 1000) / eventsPerSecond;
    this.#timer = setTimeout(() => this.update(), Math.ceil(next - time));
  }

  /** Reads status C, which clears the flags and lowers the line. */
  acknowledge(): number {
    this.update();
    const status = this.flags | (this.flags & this.#settings().enabled ? C_INTERRUPT : 0);
    this.flags = 0;
    this.#line.set(false);
    this.update();
    return status;
  }

  setRunning(running: boolean): void {
    this.#running = running;
    if (running) this.update();
    else clearTimeout(this.#timer);
  }

  #setFlags({ enabled, rate, updating, isAlarm }: InterruptSettings, from: number, to: number): void {
    const ticks = Math.max(0, Math.floor((to / 1000) * rate) - Math.floor((from / 1000) * rate));
    const due = enabled & Flag.periodic ? this.#lateTicks + ticks : Math.min(ticks, 1);
    const shown = due > 0 && !(this.flags & Flag.periodic) ? 1 : 0;
    if (shown) this.flags |= Flag.periodic;
    this.#lateTicks = enabled & Flag.periodic ? Math.min(due - shown, Math.floor((rate * CATCH_UP_MS) / 1000)) : 0;
    if (!updating) return;
    const last = Math.floor(to / 1000);
    for (let second = Math.max(Math.floor(from / 1000), last - DAY_SECONDS) + 1; second <= last; second++) {
      this.flags |= Flag.update | (isAlarm(second) ? Flag.alarm : 0);
    }
  }
}
