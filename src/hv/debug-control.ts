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
  /** Called when a run that was not a step has set `stop`, and has ended on all processors. */
  onStop: ((stop: DebugStop) => void) | undefined;

  /** Runs a processor. If it stops for the debugger, the result is "held". */
  async run(vp: Vp): Promise<RunResult> {
    const { traps, stepping } = this;
    if (stepping && stepping !== vp) return "held";
    const result = await vp.run({ traps, step: stepping === vp });
    if (typeof result === "string") return result;
    this.stop ??= { vp, trap: result.trap === undefined ? undefined : traps[result.trap] };
    return "held";
  }

  finishRun(): void {
    const { stop, stepping } = this;
    this.stepping = undefined;
    if (stop && !stepping) this.onStop?.(stop);
  }
}
