import type { InspectNode } from "../../../base/inspect.ts";
import { CheckCondition, type ScsiCommand, type Transferred } from "./command.ts";
import { accessOf, checkBadSectors, type DiskFaults } from "./faults.ts";
import type { LogicalUnit } from "./logical-unit.ts";
import { Sense } from "./protocol.ts";

/** Commands that wait until they are let go, all at once. */
class WaitingRoom {
  readonly #waiters = new Set<(proceed: boolean) => void>();

  get size(): number {
    return this.#waiters.size;
  }

  /** Resolves with what `release` is given, or with true after `limitMs`. */
  wait(limitMs?: number): Promise<boolean> {
    return new Promise((resolve) => {
      const leave = (proceed: boolean): void => {
        clearTimeout(timer);
        this.#waiters.delete(leave);
        resolve(proceed);
      };
      const timer = limitMs === undefined ? undefined : setTimeout(leave, limitMs, true);
      this.#waiters.add(leave);
    });
  }

  release(proceed = true): void {
    for (const leave of this.#waiters) leave(proceed);
  }
}

/** Every command passes through this on its way to a logical unit, so the host can hold commands back or inject faults. */
export class Lun<Unit extends LogicalUnit = LogicalUnit> {
  readonly unit: Unit;
  #faults: DiskFaults | undefined;
  readonly #running = new Set<Promise<number>>();
  #holds = 0;
  #removed = false;
  readonly #held = new WaitingRoom();
  readonly #delayed = new WaitingRoom();
  readonly #dropped = new WaitingRoom();
  /** How often waits have been cut short. A command that began before then waits no more. */
  #hurries = 0;
  #requests = 0;

  constructor(unit: Unit) {
    this.unit = unit;
  }

  /** The faults that are set now. Dropped completions that have already happened are not counted. */
  get faults(): DiskFaults {
    return { ...this.#faults };
  }

  set faults(faults: DiskFaults) {
    this.#faults = faults.latencyMs || faults.errors?.length || faults.dropCompletions ? { ...faults } : undefined;
    this.endFaultyWaits();
  }

  /** How many commands have come, and whether the disk is working on one. */
  get activity(): { requests: number; busy: boolean } {
    return { requests: this.#requests, busy: this.#running.size > 0 };
  }

  execute(command: ScsiCommand): Transferred {
    this.#requests++;
    const access = this.#faults && accessOf(command.cdb);
    return access ? this.#executeWithFaults(command, access, this.#faults!) : this.#executeWhenFree(command);
  }

  /** Runs `action` when no command is running, and holds new ones back until it ends. */
  async whileIdle<Result>(action: () => Promise<Result>): Promise<Result> {
    this.#holds++;
    try {
      await Promise.allSettled(this.#running);
      return await action();
    } finally {
      if (--this.#holds === 0) this.#held.release();
    }
  }

  /** Makes every command end as soon as its disk lets it. Those that are held back are aborted. */
  hurry(): void {
    this.endFaultyWaits();
    this.#held.release(false);
  }

  /** Resolves when the unit is no longer used. */
  async remove(): Promise<void> {
    this.#removed = true;
    this.hurry();
    await Promise.allSettled(this.#running);
  }

  inspect() {
    const { errors, ...faults } = this.#faults ?? {};
    return {
      ...this.unit.inspect(),
      running: this.#running.size,
      held: this.#held.size,
      faults: this.#faults && { ...faults, errors: errors?.map((bad) => ({ ...bad })), dropped: this.#dropped.size },
    } satisfies InspectNode;
  }

  /** Commands that injected faults have delayed or silenced go on. */
  endFaultyWaits(): void {
    this.#hurries++;
    this.#delayed.release();
    this.#dropped.release();
  }

  #executeWhenFree(command: ScsiCommand): Transferred {
    if (this.#removed) throw new CheckCondition(Sense.LUN_NOT_SUPPORTED);
    if (this.#holds > 0) {
      return this.#held.wait().then((proceed) => {
        if (proceed || this.#removed) return this.#executeWhenFree(command);
        throw new CheckCondition(Sense.ABORTED);
      });
    }
    const transferred = this.unit.execute(command);
    if (typeof transferred !== "number") {
      const forget = (): boolean => this.#running.delete(transferred);
      this.#running.add(transferred);
      transferred.then(forget, forget);
    }
    return transferred;
  }

  async #executeWithFaults(command: ScsiCommand, access: "read" | "write" | "flush", faults: DiskFaults): Promise<number> {
    const hurries = this.#hurries;
    const drop = access !== "flush" && Boolean(faults.dropCompletions);
    if (drop) faults.dropCompletions!--;
    try {
      if (faults.latencyMs) await this.#delayed.wait(faults.latencyMs);
      if (access !== "flush") checkBadSectors(command.cdb, access, faults.errors ?? []);
      return await this.#executeWhenFree(command);
    } finally {
      if (drop && hurries === this.#hurries) await this.#dropped.wait();
    }
  }
}
