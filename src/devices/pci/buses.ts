import { byKey, type InspectNode } from "../../base/inspect.ts";
import type { Retargeting } from "../../hv/device-interrupts.ts";
import type { Bus } from "../../vmbus/device.ts";
import type { PciBus } from "./bus.ts";
import type { PciFunction, PciPlatform } from "./function.ts";

/** A guest has this long to let go of a device that is being removed. */
export const EJECT_LIMIT_MS = 30_000;

/** A machine's PCI buses, which come and go while it runs. */
export class PciBuses {
  readonly #platform: PciPlatform;
  readonly #vmbus: Bus;
  readonly #warn: (message: string) => void;
  readonly #buses = new Map<string, PciBus>();
  /** For each ejection that waits for the guest, the function that ends the wait. */
  readonly #ejections = new Set<() => void>();
  #running = false;

  constructor(platform: PciPlatform, vmbus: Bus, warn: (message: string) => void) {
    this.#platform = platform;
    this.#vmbus = vmbus;
    this.#warn = warn;
  }

  get all(): PciBus[] {
    return [...this.#buses.values()];
  }

  /** Gives a function a bus, which `plug` then offers to the guest. The domain must be above 0, and no other bus's. */
  async prepare(domain: number, device: PciFunction): Promise<PciBus> {
    const { PciBus } = await import("./bus.ts");
    return new PciBus(this.#platform, domain, device);
  }

  plug(bus: PciBus): void {
    this.#vmbus.offer(bus);
    this.#buses.set(bus.endpoint.function.description.name, bus);
  }

  /** A running guest first gets to unbind its driver. Resolves when the function no longer uses guest memory. */
  async eject(bus: PciBus): Promise<void> {
    const { name } = bus.endpoint.function.description;
    if (this.#running) {
      await new Promise<void>((resolve) => {
        const done = (): void => {
          clearTimeout(timer);
          this.#ejections.delete(done);
          resolve();
        };
        const timer = setTimeout(() => {
          this.#warn(`the guest has not let go of the PCI device ${name} in ${EJECT_LIMIT_MS / 1000} seconds, so it was pulled out`);
          done();
        }, EJECT_LIMIT_MS);
        this.#ejections.add(done);
        bus.eject(done);
      });
    }
    this.#buses.delete(name);
    await this.#vmbus.rescind(bus);
  }

  retarget(request: Retargeting): boolean {
    return this.all.some((bus) => bus.retarget(request));
  }

  /** A guest that stands still cannot answer, so its ejections wait no more. */
  setRunning(running: boolean): void {
    this.#running = running;
    if (!running) for (const done of this.#ejections) done();
  }

  inspect() {
    return { devices: byKey(this.#buses) } satisfies InspectNode;
  }
}
