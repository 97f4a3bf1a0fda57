import { ConfigError } from "../../base/errors.ts";
import { hex, type InspectNode } from "../../base/inspect.ts";
import { logger } from "../../base/log.ts";
import type { Claim, MmioDevice } from "../../hv/io-bus.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";
import { ConfigSpace } from "./config-space.ts";
import type { PciFunction, PciLink, PciPlatform } from "./function.ts";
import { MsixTable } from "./msix.ts";
import type { SessionState } from "./state_pb.ts";
import { InterruptTargets } from "./targets.ts";

const log = logger("pci");

/** Claims addresses that a guest has chosen. It gives undefined if they cannot be had, as when another device has them. */
export function claimForGuest(platform: PciPlatform, gpa: number, length: number, device: MmioDevice): Claim | undefined {
  try {
    return platform.addMmio(gpa, length, device);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    log.warn(`a PCI device cannot answer where the guest has put it: ${error.message}`);
    return undefined;
  }
}

/** A function as the guest sees it: its configuration space, the BARs that this maps, and its interrupts. */
export class Endpoint implements PciLink {
  readonly function: PciFunction;
  readonly config: ConfigSpace;
  readonly targets: InterruptTargets;
  readonly #platform: PciPlatform;
  readonly #msix: MsixTable;
  /** For each BAR, where it is mapped. */
  readonly #mapped: ({ address: number; claim: Claim } | undefined)[] = [];

  constructor(platform: PciPlatform, device: PciFunction) {
    this.#platform = platform;
    this.function = device;
    this.config = new ConfigSpace(device.description);
    this.targets = new InterruptTargets(platform);
    this.#msix = new MsixTable(device.description.interrupts ?? 0, this.config, (address, data) => this.targets.send(address, data));
    device.connect(this);
  }

  get memory(): GuestMemory {
    return this.#platform.memory;
  }

  get isBusMaster(): boolean {
    return this.config.isBusMaster;
  }

  /** The address of each BAR that answers. */
  get addresses(): (number | undefined)[] {
    return this.config.bars.map((_, index) => this.#mapped[index]?.address);
  }

  interrupt(index: number): void {
    this.#msix.raise(index);
  }

  writeConfig(offset: number, value: bigint, size: number): void | Promise<void> {
    const wasBusMaster = this.isBusMaster;
    this.config.write(offset, value, size);
    if (this.config.wantsReset) return this.reset();
    this.#map();
    this.#msix.sendPending();
    if (this.isBusMaster && !wasBusMaster) this.function.becameBusMaster?.();
  }

  /** The interrupts' targets are the hypervisor's, and stay. */
  reset(): void | Promise<void> {
    this.config.reset();
    this.#msix.reset();
    this.#map();
    return this.function.reset();
  }

  save(): Pick<SessionState, "config" | "msixTable" | "msixPending"> {
    return { config: this.config.save(), ...this.#msix.save() };
  }

  restore(state: SessionState): void {
    this.config.restore(state.config);
    this.#msix.restore(state);
    this.targets.restore(state.targets);
    this.#map();
  }

  inspect() {
    const { vendorId, deviceId } = this.function.description;
    const { addresses, isBusMaster } = this;
    const bars = this.config.bars.map(({ register, size, is64Bit }, index) => ({
      register,
      size,
      bits: is64Bit ? 64 : 32,
      address: addresses[index] === undefined ? undefined : hex(addresses[index]),
    }));
    return { vendorId: hex(vendorId, 4), deviceId: hex(deviceId, 4), isBusMaster, bars, interrupts: this.targets } satisfies InspectNode;
  }

  #map(): void {
    this.config.bars.forEach((bar, index) => {
      const address = this.config.addressOf(bar);
      if (address === this.#mapped[index]?.address) return;
      this.#mapped[index]?.claim.close();
      this.#mapped[index] = undefined;
      if (address === undefined) return;
      const claim = claimForGuest(this.#platform, address, bar.size, this.function.bars[index] ?? this.#msix);
      this.#mapped[index] = claim && { address, claim };
    });
  }
}
