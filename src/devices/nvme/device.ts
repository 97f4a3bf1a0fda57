import { errorMessage } from "../../base/errors.ts";
import { byKey, type InspectNode } from "../../base/inspect.ts";
import { checkState, decodeState, encodeState } from "../../base/saved-state.ts";
import type { Offer } from "../../vmbus/device.ts";
import type { Device, DeviceContext } from "../device.ts";
import type { PciBus } from "../pci/bus.ts";
import type { PciBuses } from "../pci/buses.ts";
import { pci } from "../pci/module.ts";
import type { NvmeController } from "./controller.ts";
import { NvmeStateSchema } from "./state_pb.ts";

/** A controller's PCI domain is this much more than its number. */
const FIRST_DOMAIN = 1;

/** A machine's NVMe controllers. Each is plugged in with its first disk, and ejected with its last. */
export class Nvme implements Device {
  readonly #pci: PciBuses;
  readonly #onFailure: (error: unknown) => void;
  readonly #plugged = new Map<number, { controller: NvmeController; bus: PciBus }>();
  /** For each controller that is gaining or losing disks, the last of those changes. */
  readonly #lastChange = new Map<number, Promise<unknown>>();

  constructor(buses: PciBuses, onFailure: (error: unknown) => void) {
    this.#pci = buses;
    this.#onFailure = onFailure;
  }

  /** Calls `attach`, which must give the controller a disk. `offer` is that of the controller's bus. */
  add(number: number, attach: (controller: NvmeController, offer: Offer) => void): Promise<void> {
    return this.#inTurn(number, async () => {
      let plugged = this.#plugged.get(number);
      if (!plugged) {
        const { NvmeController } = await import("./controller.ts");
        const controller = new NvmeController(number, this.#onFailure);
        plugged = { controller, bus: await this.#pci.prepare(FIRST_DOMAIN + number, controller) };
        this.#pci.plug(plugged.bus);
        this.#plugged.set(number, plugged);
      }
      attach(plugged.controller, plugged.bus.offer);
    });
  }

  /** Resolves once nothing is in flight on the disk. */
  remove(number: number, lun: number): Promise<void> {
    return this.#inTurn(number, async () => {
      const { controller, bus } = this.#plugged.get(number)!;
      if (controller.namespaces.byLun.size === 1) {
        await this.#pci.eject(bus);
        this.#plugged.delete(number);
      }
      await controller.detach(lun);
    });
  }

  /** The bus resets a controller whose channel is open. This is for one that a damaged snapshot has left enabled without that. */
  async reset(): Promise<void> {
    await Promise.all(this.#controllers.map(async (controller) => controller.reset()));
  }

  settle(): Promise<unknown> | undefined {
    const pending = [...this.#lastChange.values(), ...this.#controllers.map((controller) => controller.settle())];
    return pending.some(Boolean) ? Promise.all(pending) : undefined;
  }

  save(): Uint8Array {
    const controllers = Array.from(this.#plugged, ([number, { controller }]) => [number, controller.save()] as const);
    return encodeState(NvmeStateSchema, { controllers: Object.fromEntries(controllers) });
  }

  /** The drives have been added by now, and so their controllers exist. */
  restore(state: Uint8Array): void {
    const { controllers } = decodeState(NvmeStateSchema, state);
    for (const [number, { controller }] of this.#plugged) {
      const saved = controllers[number];
      checkState(saved, "the NVMe controllers");
      controller.restore(saved);
    }
  }

  proceed(): void {
    for (const controller of this.#controllers) controller.proceed();
  }

  inspect() {
    return {
      controllers: byKey(this.#controllers.map((controller) => [controller.identity.number, controller] as const)),
    } satisfies InspectNode;
  }

  get #controllers(): NvmeController[] {
    return Array.from(this.#plugged.values(), ({ controller }) => controller);
  }

  #inTurn(number: number, action: () => Promise<void>): Promise<void> {
    const change = Promise.resolve(this.#lastChange.get(number)).then(action);
    const ended = change
      .catch(() => undefined)
      .then(() => {
        if (this.#lastChange.get(number) === ended) this.#lastChange.delete(number);
      });
    this.#lastChange.set(number, ended);
    return change;
  }
}

export function create({ machine, need }: DeviceContext): Nvme {
  return new Nvme(need(pci), (error) => machine.end("failure", `a device failed: ${errorMessage(error)}`));
}
