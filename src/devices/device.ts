import type { Inspectable } from "../base/inspect.ts";
import type { Saveable } from "../base/saved-state.ts";

/** The machine calls these only while the processor is paused, in the order of `Hardware.devices`. */
export interface Device extends Inspectable, Partial<Saveable> {
  /** The guest has ended, or is about to boot again. Resolves when the device no longer uses guest memory. */
  reset?(): void | Promise<void>;
  /** The guest has ended, so the process may exit with no further call. What it wrote must be safe. */
  flush?(): void | Promise<void>;
  /** The machine is about to be copied. Throws if anything that the guest wrote has not reached its file. */
  checkKept?(): void | Promise<void>;
  /** The machine is being freed. It follows a `reset`. */
  close?(): void | Promise<void>;
}
