import type { DeviceContext, MachineControls } from "../device.ts";
import { vmbus } from "../vmbus/module.ts";
import type { GuestHealth } from "./heartbeat.ts";
import type { Kvp, KvpPoolName } from "./kvp.ts";
import { IntegrationServices } from "./services.ts";

/** The services, with the calls that the machine's owner makes of them. */
export class IntegrationDevice extends IntegrationServices {
  readonly #machine: MachineControls;

  constructor({ partition, machine }: DeviceContext) {
    super({ now: Date.now, referenceTime: () => partition.referenceTime() });
    this.#machine = machine;
  }

  /** Resolves when the guest has agreed. A paused one is resumed first. */
  override async requestShutdown(restart: boolean): Promise<void> {
    this.#machine.checkAlive(restart ? "restart" : "shut down");
    await this.#machine.resume();
    await super.requestShutdown(restart);
  }

  health(): GuestHealth {
    return this.#machine.halt ? "no-contact" : this.heartbeat.health;
  }

  async setPair(key: string, value: string): Promise<void> {
    await this.#pairs().set(key, value);
  }

  async deletePair(key: string): Promise<boolean> {
    return this.#pairs().delete(key);
  }

  async listPairs(pool: KvpPoolName): Promise<Record<string, string>> {
    return this.#pairs().list(pool);
  }

  #pairs(): Kvp {
    this.#machine.checkAlive("exchange pairs with");
    return this.kvp;
  }
}

export function create(context: DeviceContext): IntegrationDevice {
  const device = new IntegrationDevice(context);
  for (const service of device.devices) context.need(vmbus).offer(service);
  context.partition.onClockSkip = () => device.timeSync.step();
  return device;
}
