import type { Halt } from "../vmm/protocol.ts";

/** A call could not be completed, because the guest or its machine has ended. */
export class HaltError extends Error {
  override readonly name: string = "HaltError";
  readonly halt: Halt;

  constructor(halt: Halt) {
    super(halt.message);
    this.halt = halt;
  }
}
