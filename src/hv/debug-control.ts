// What a debugger asks of a partition's runs, and how it learns that one has stopped for it.

import type { RunResult, Trap } from "./vp-protocol.ts";
import type { Vp } from "./vp.ts";

/** A processor has sprung a trap or, if there is none here, has finished a step. */
export interface DebugStop {
  readonly vp: Vp;
  readonly trap: Trap | undefined;
}

/** Only the VMM's thread has this object. Changes take effect when the partition is next resumed. */
export class DebugControl {
  /** Every processor has these. They outlast a reset. */
  traps: readonly Trap[] = [];
  /** This processor runs one instruction, and the others none. */
  stepping: Vp | undefined;
  /** The partition does not run until the debugger has cleared this, so a save that happens to pause it cannot lose the stop. */
  stop: DebugStop | undefined;
  /** The index of the processor that last stopped for the debugger or crashed. A debugger shows that one first. */
  focus = 0;
  /** Called when a run that was not a step has set `stop`, and has ended on all processors. */
  onStop: ((stop: DebugStop) => void) | undefined;

  /** The traps that processors have sprung while another was stopping. Each is reported when its processor next runs. */
  readonly #unheard = new Map<Vp, Trap>();

  /** Runs a processor. If it stops for the debugger, the result is "held". */
  async run(vp: Vp): Promise<RunResult> {
    const { traps } = this;
    const step = this.stepping === vp;
    const unheard = this.#unheard.get(vp);
    this.#unheard.delete(vp);
    // A watchpoint's access has been made, so it would not spring again.
    const watchpoint = unheard?.kind !== "execute" && traps.find((trap) => trap.kind === unheard?.kind && trap.address === unheard.address);
    if (watchpoint && !step) return this.#stopAt(vp, watchpoint);
    const result = await vp.run({ traps, step, repeatsStop: unheard !== undefined });
    if (result === "crash" || result === "triple-fault") this.focus = vp.index;
    return typeof result === "string" ? result : this.#stopAt(vp, result.trap === undefined ? undefined : traps[result.trap]);
  }

  /** Call it when the processors are reset. */
  forgetStops(): void {
    this.#unheard.clear();
    this.focus = 0;
  }

  finishRun(): void {
    const { stop, stepping } = this;
    this.stepping = undefined;
    if (stop && !stepping) this.onStop?.(stop);
  }

  #stopAt(vp: Vp, trap: Trap | undefined): RunResult {
    if (this.stop && trap) this.#unheard.set(vp, trap);
    this.stop ??= { vp, trap };
    this.focus = this.stop.vp.index;
    return "held";
  }
}
