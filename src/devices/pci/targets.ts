import { GuestError } from "../../base/errors.ts";
import { byKey, hex, type InspectNode } from "../../base/inspect.ts";
import { checkState } from "../../base/saved-state.ts";
import { FIRST_VECTOR, LAST_VECTOR } from "../../hv/device-interrupts.ts";
import type { PciPlatform } from "./function.ts";

/** Every interrupt has this address, and its data tells it from the others. */
export const MESSAGE_ADDRESS = 0xfee0_0000;
export const MAX_TARGETS = 256;

export interface Target {
  readonly vector: number;
  readonly vp: number;
}

/** The interrupts that the guest has created for one function. As behind an IOMMU, the function can raise no others. */
export class InterruptTargets {
  readonly #platform: PciPlatform;
  readonly #targets = new Map<number, Target>();
  readonly #counts = { sent: 0, blocked: 0, retargeted: 0 };

  constructor(platform: PciPlatform) {
    this.#platform = platform;
  }

  /** Returns the data of the new interrupt's message. */
  create({ vector, vp }: Target): number {
    if (!this.#exists({ vector, vp })) throw new GuestError(`a PCI interrupt cannot go to vector ${vector} of processor ${vp}`);
    let data = 1;
    while (this.#targets.has(data)) data++;
    if (data > MAX_TARGETS) throw new GuestError(`a PCI device may have ${MAX_TARGETS} interrupts`);
    this.#targets.set(data, { vector, vp });
    return data;
  }

  delete(address: number, data: number): void {
    if (address !== MESSAGE_ADDRESS || !this.#targets.delete(data)) throw new GuestError(`there is no PCI interrupt ${data} to delete`);
  }

  retarget(address: number, data: number, { vector, vp }: Target): boolean {
    if (address !== MESSAGE_ADDRESS || !this.#targets.has(data)) return false;
    this.#targets.set(data, { vector, vp });
    this.#counts.retargeted++;
    return true;
  }

  send(address: number, data: number): void {
    const target = address === MESSAGE_ADDRESS ? this.#targets.get(data) : undefined;
    this.#counts[target ? "sent" : "blocked"]++;
    if (target) this.#platform.injectInterrupt(target.vp, target.vector);
  }

  clear(): void {
    this.#targets.clear();
  }

  save(): (Target & { data: number })[] {
    return Array.from(this.#targets, ([data, target]) => ({ data, ...target }));
  }

  restore(saved: ReturnType<InterruptTargets["save"]>): void {
    for (const { data, vector, vp } of saved) {
      checkState(data >= 1 && data <= MAX_TARGETS && this.#exists({ vector, vp }), "a PCI interrupt");
      this.#targets.set(data, { vector, vp });
    }
  }

  inspect() {
    const targets = new Map(Array.from(this.#targets, ([data, { vector, vp }]) => [data, { vector: hex(vector, 2), vp }]));
    return { ...this.#counts, targets: byKey(targets) } satisfies InspectNode;
  }

  #exists({ vector, vp }: Target): boolean {
    return vector >= FIRST_VECTOR && vector <= LAST_VECTOR && vp < this.#platform.vpCount;
  }
}
