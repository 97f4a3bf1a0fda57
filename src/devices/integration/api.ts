import type { KvpPoolName } from "./kvp.ts";
import { HaltError } from "../../base/halt.ts";
import type { Owner, OwnerPart } from "../module.ts";
import type { IntegrationDevice } from "./device.ts";
import type { GuestHealth } from "./heartbeat.ts";

/** Hyper-V's key-value pairs. The guest has to run hv_kvp_daemon, as the built guests do, and calls wait for it. */
export interface KeyValuePairs {
  /** Resolves when the guest has the pair in its pool 0. It is given the pair again after every boot. */
  set(key: string, value: string): Promise<void>;
  /** Returns whether the key had been set. */
  delete(key: string): Promise<boolean>;
  /** Lists a pool: "guest" has what the guest's programs wrote, "system" its daemon's description of it, and "host" what `set` wrote. */
  list(pool?: KvpPoolName): Promise<Record<string, string>>;
}

export interface IntegrationApi {
  /**
   * Asks the guest to shut down cleanly, through Hyper-V's shutdown service. Resolves when it has powered off.
   * The machine then no longer keeps Node from exiting.
   */
  shutdown(): Promise<void>;
  /** Asks the guest to restart cleanly. Resolves when it has begun to boot again. */
  restart(): Promise<void>;
  /** Whether the guest's kernel answers Hyper-V's heartbeat. */
  health(): Promise<GuestHealth>;
  readonly kvp: KeyValuePairs;
}

export class RestartWatch implements OwnerPart {
  readonly #waiters: (() => void)[] = [];

  nextRestart(): Promise<void> {
    return new Promise((resolve) => this.#waiters.push(resolve));
  }

  restarted(): void {
    for (const wake of this.#waiters.splice(0)) wake();
  }
}

export function integrationApi(owner: Owner<IntegrationDevice>, watch: RestartWatch): IntegrationApi {
  return {
    async shutdown() {
      if (owner.halt?.reason === "power-off") return;
      const halted = owner.waitForHalt();
      await Promise.race([halted, owner.call((services) => services.requestShutdown(false))]);
      const halt = await halted;
      if (halt.reason !== "power-off") throw new HaltError(halt);
    },
    async restart() {
      const restarted = watch.nextRestart();
      const halted = owner.waitForHalt().then((halt) => Promise.reject(new HaltError(halt)));
      await Promise.race([halted, owner.call((services) => services.requestShutdown(true))]);
      await Promise.race([halted, restarted]);
    },
    health: () => owner.call((services) => services.health()),
    kvp: {
      set: (key, value) => owner.call((services) => services.setPair(key, value)),
      delete: (key) => owner.call((services) => services.deletePair(key)),
      list: (pool = "guest") => owner.call((services) => services.listPairs(pool)),
    },
  };
}
