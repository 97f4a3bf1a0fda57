import type { KvpPoolName } from "./kvp.ts";
import type { Workers } from "../../machine/workers.ts";

/** Hyper-V's key-value pairs. The guest has to run hv_kvp_daemon, as the built guests do, and calls wait for it. */
export interface KeyValuePairs {
  /** Resolves when the guest has the pair in its pool 0. It is given the pair again after every boot. */
  set(key: string, value: string): Promise<void>;
  /** Returns whether the key had been set. */
  delete(key: string): Promise<boolean>;
  /** What programs in the guest have put in its pool 1, or its daemon's account of the system, or what was set. */
  list(pool?: KvpPoolName): Promise<Record<string, string>>;
}

export function keyValuePairs(workers: Workers): KeyValuePairs {
  return {
    set: (key, value) => workers.call((vmm) => vmm.setPair(key, value)),
    delete: (key) => workers.call((vmm) => vmm.deletePair(key)),
    list: (pool = "guest") => workers.call((vmm) => vmm.listPairs(pool)),
  };
}
