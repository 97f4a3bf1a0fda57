/**
 * - `off` and `crashed`: the guest has ended. The machine can still be inspected, and `reset` starts it again.
 * - `stopped`: the machine has been freed, and cannot be used again.
 */
export type MachineState = "running" | "paused" | "off" | "crashed" | "stopped";

/** Why a guest no longer runs. */
export interface Halt {
  /** A `crash` is the guest's fault, and a `failure` is the machine's. */
  reason: "power-off" | "crash" | "failure" | "timeout" | "stop";
  /** One line that gives the cause. */
  message: string;
  /** The end of the guest's log, if it handed that over as it crashed. */
  log?: string;
}

/** A panic of the guest's kernel. */
export type Panic = Pick<Halt, "message" | "log">;

/** A call could not be completed, because the guest or its machine has ended. */
export class HaltError extends Error {
  override readonly name: string = "HaltError";
  readonly halt: Halt;

  constructor(halt: Halt) {
    super(halt.message);
    this.halt = halt;
  }
}
