// What a PCI device implements, and what it is given. The bus supplies its configuration space and its MSI-X table.

import type { Claim, MmioDevice } from "../../hv/io-bus.ts";
import type { GuestMemory } from "../../memory/guest-memory.ts";

/** A base address register, which maps memory. */
export interface PciBar {
  /** In bytes: a power of two, and at least 4096. */
  readonly size: number;
  /** A 64-bit BAR takes two of the six registers, and the guest puts it above 4 GiB. */
  readonly is64Bit?: boolean;
}

/** What the guest learns of a device from its configuration space. */
export interface PciDescription {
  /** The device's name in the inspect tree, the trace and snapshots. */
  readonly name: string;
  readonly vendorId: number;
  readonly deviceId: number;
  /** The class, the subclass and the interface, a byte each. The default is 0xff0000, for a device that fits no class. */
  readonly classCode?: number;
  readonly revision?: number;
  readonly subsystemVendorId?: number;
  readonly subsystemId?: number;
  readonly bars: readonly PciBar[];
  /** How many MSI-X interrupts the device has. Their table is in a further 32-bit BAR, after those of `bars`. */
  readonly interrupts?: number;
}

export interface PciLink {
  readonly memory: GuestMemory;
  /** Whether the guest lets the function use its memory. */
  readonly isBusMaster: boolean;
  interrupt(index: number): void;
}

export interface PciFunction {
  readonly description: PciDescription;
  /** The registers behind each of the description's BARs. */
  readonly bars: readonly MmioDevice[];
  connect(link: PciLink): void;
  /** The guest has let the function use its memory. */
  becameBusMaster?(): void;
  /** Returns a promise if the function is still using guest memory. It must not reject. */
  reset(): void | Promise<void>;
}

/** What a bus needs of the machine. */
export interface PciPlatform {
  readonly memory: GuestMemory;
  readonly vpCount: number;
  addMmio(gpa: number, length: number, device: MmioDevice): Claim;
  injectInterrupt(vp: number, vector: number): void;
}
