import { HV_END } from "../abi/hv-shared.ts";
import { HV_BASE } from "../abi/memory.ts";
import { AtomicWords } from "./atomic-words.ts";

/** The hypervisor's state that all processors share, by the addresses of src/abi/hv-shared.ts. Any thread may use it. */
export class HvMemory extends AtomicWords {
  readonly shared: SharedArrayBuffer;

  constructor(shared: SharedArrayBuffer) {
    super(shared, 0, HV_BASE, HV_END);
    this.shared = shared;
  }
}
