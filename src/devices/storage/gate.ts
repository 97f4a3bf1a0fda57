import type { InspectNode } from "../../base/inspect.ts";
import { type Access, type DiskFaults, firstBadSector, type Sectors } from "./faults.ts";

/** How many bytes a command moved. A command that fails throws, or rejects. */
export type Transferred = number | Promise<number>;

/** The further counts of a unit that can be written. */
export type WriteCounts = { writes: number; bytesWritten: number };
/** The fields that any kind of unit has in the inspect tree. */
export type UnitNode = { reads: number; bytesRead: number; errors: number; lastError?: string } & Partial<WriteCounts>;

/** What carries out a drive's commands. */
export interface GatedUnit<Command> {
  execute(command: Command): Transferred;
  inspect(): UnitNode;
}

/** Commands that wait until they are let go. */
class WaitingRoom {
  /** For each function that ends a wait, the command that waits. */
  readonly #waiters = new Map<(proceed: boolean) => void, unknown>();

  get size(): number {
    return this.#waiters.size;
  }

  /** Resolves with what `release` is given, or with true after `limitMs`. */
  wait(command: unknown, limitMs?: number): Promise<boolean> {
    return new Promise((resolve) => {
      const leave = (proceed: boolean): void => {
        clearTimeout(timer);
        this.#waiters.delete(leave);
        resolve(proceed);
      };
      const timer = limitMs === undefined ? undefined : setTimeout(leave, limitMs, true);
      this.#waiters.set(leave, command);
    });
  }

  release(proceed = true): void {
    for (const leave of this.#waiters.keys()) leave(proceed);
  }

  /** Ends one command's wait with false, and returns whether it was here. */
  turnAway(command: unknown): boolean {
    const [leave] = [...this.#waiters].find(([, waiting]) => waiting === command) ?? [];
    leave?.(false);
    return leave !== undefined;
  }
}

/** Every command passes through this on its way to a drive, so the host can hold commands back or inject faults. */
export abstract class Gate<Command, Unit extends GatedUnit<Command>> {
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

  execute(command: Command): Transferred {
    this.#requests++;
    const access = this.#faults && this.accessOf(command);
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

  /** Aborts a command that is held back, delayed or silenced, and returns whether it was. The disk's own work cannot be cancelled. */
  abort(command: Command): boolean {
    return [this.#held, this.#delayed, this.#dropped].some((room) => room.turnAway(command));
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

  protected abstract accessOf(command: Command): Access | undefined;
  protected abstract sectorsOf(command: Command): Sectors;
  /** The error of a command that does not reach the unit. */
  protected abstract refusal(reason: "removed" | "aborted"): Error;
  protected abstract mediumError(access: "read" | "write", sector: number): Error;

  /** Calls `run` once nothing holds the drive. */
  protected whenFree(command: Command | undefined, run: () => Transferred): Transferred {
    if (this.#removed) throw this.refusal("removed");
    if (this.#holds > 0) {
      return this.#held.wait(command).then((proceed) => {
        if (proceed || this.#removed) return this.whenFree(command, run);
        throw this.refusal("aborted");
      });
    }
    const transferred = run();
    if (typeof transferred !== "number") {
      const forget = (): boolean => this.#running.delete(transferred);
      this.#running.add(transferred);
      transferred.then(forget, forget);
    }
    return transferred;
  }

  #executeWhenFree(command: Command): Transferred {
    return this.whenFree(command, () => this.unit.execute(command));
  }

  async #executeWithFaults(command: Command, access: Access, faults: DiskFaults): Promise<number> {
    const hurries = this.#hurries;
    const drop = access !== "flush" && Boolean(faults.dropCompletions);
    if (drop) faults.dropCompletions!--;
    if (faults.latencyMs && !(await this.#delayed.wait(command, faults.latencyMs))) throw this.refusal("aborted");
    const outcome = this.#executeUnlessBad(command, access, faults);
    if (!drop) return outcome;
    await Promise.allSettled([outcome]);
    if (hurries === this.#hurries && !(await this.#dropped.wait(command))) throw this.refusal("aborted");
    return outcome;
  }

  async #executeUnlessBad(command: Command, access: Access, { errors = [] }: DiskFaults): Promise<number> {
    if (access !== "flush") {
      const bad = firstBadSector(this.sectorsOf(command), access, errors);
      if (bad !== undefined) throw this.mediumError(access, bad);
    }
    return this.#executeWhenFree(command);
  }
}
