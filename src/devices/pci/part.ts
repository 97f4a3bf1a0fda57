// The user's PCI devices, on the owner's thread. The VMM passes the guest's accesses on to them.

import * as z from "zod";
import { check } from "../../base/check.ts";
import { ConfigError } from "../../base/errors.ts";
import type { Owner } from "../module.ts";
import type { Pci, PciStatus } from "./device.ts";
import type { PciDescription } from "./function.ts";
import { describe, type PciDevice, pciDeviceInput, type PciHost } from "./user-api.ts";

/** The machine's PCI devices. */
export interface MachinePci {
  /** The NVMe controllers, and your own devices. */
  list(): Promise<PciStatus[]>;
  /** Plugs in a device of your own, before or while the guest runs. */
  add(device: PciDevice): Promise<void>;
  /** Ejects a device of your own. A running guest first unbinds its driver. */
  remove(name: string): Promise<void>;
}

export class PciPart {
  readonly #owner: Owner<Pci>;
  readonly #devices = new Map<string, PciDevice>();

  constructor(owner: Owner<Pci>) {
    this.#owner = owner;
  }

  /** Connects the devices that the machine's options name. */
  connectGiven(): PciDescription[] {
    return this.#owner.pciDevices.map((device) => this.#connect(device));
  }

  async add(device: PciDevice): Promise<void> {
    check(z.object({ device: pciDeviceInput }), { device });
    const description = this.#connect(device);
    try {
      await this.#owner.call((pci) => pci.addUserDevice(description));
    } catch (error) {
      this.#devices.delete(description.name);
      throw error;
    }
  }

  async remove(name: string): Promise<void> {
    await this.#owner.call((pci) => pci.removeUserDevice(name));
    this.#devices.delete(name);
  }

  /** The device sees an access of 8 bytes as two of 4, the lower first. */
  async read(name: string, bar: number, offset: number, size: number): Promise<bigint> {
    if (size === 8) return (await this.read(name, bar, offset, 4)) | ((await this.read(name, bar, offset + 4, 4)) << 32n);
    const value = await this.#devices.get(name)!.read(bar, offset, size);
    if (!Number.isInteger(value)) throw new TypeError(`its read gave ${String(value)}, which is not a whole number`);
    return BigInt(value >>> 0);
  }

  async write(name: string, bar: number, offset: number, value: bigint, size: number): Promise<void> {
    const device = this.#devices.get(name)!;
    await device.write(bar, offset, Number(value & 0xffff_ffffn), Math.min(size, 4));
    if (size === 8) await device.write(bar, offset + 4, Number(value >> 32n), 4);
  }

  async reset(name: string): Promise<void> {
    await this.#devices.get(name)?.reset?.();
  }

  async save(name: string): Promise<Uint8Array> {
    const device = this.#devices.get(name)!;
    if (!device.save || !device.restore) throw new TypeError("it needs the methods save and restore");
    const state = await device.save();
    if (!(state instanceof Uint8Array)) throw new TypeError("its save must give a Uint8Array");
    return new Uint8Array(state);
  }

  async restore(name: string, state: Uint8Array): Promise<void> {
    const device = this.#devices.get(name)!;
    if (!device.restore) throw new TypeError("it needs the method restore");
    await device.restore(state);
  }

  #connect(device: PciDevice): PciDescription {
    const description = describe(device);
    const { name } = description;
    if (this.#devices.has(name)) throw new ConfigError(`the machine has a PCI device ${name} already`);
    device.connect?.(this.#hostOf(device, description));
    this.#devices.set(name, device);
    return description;
  }

  #hostOf(device: PciDevice, { name, interrupts = 0 }: PciDescription): PciHost {
    const call: Owner<Pci>["call"] = (action) =>
      this.#devices.get(name) === device
        ? this.#owner.call(action)
        : Promise.reject(new ConfigError(`the PCI device ${name} is not plugged in`));
    return {
      readMemory: (address, length) => call((pci) => pci.readMemory(name, address, length)),
      async writeMemory(address, bytes) {
        if (!(bytes instanceof Uint8Array)) throw new TypeError("writeMemory needs a Uint8Array");
        // A view would take its whole buffer to the other thread.
        await call((pci) => pci.writeMemory(name, address, new Uint8Array(bytes)));
      },
      interrupt(index) {
        if (index >>> 0 !== index || index >= interrupts) throw new RangeError(`the PCI device ${name} has no interrupt ${index}`);
        // The call fails only if the device or the machine has gone, and then there is nobody to interrupt.
        call((pci) => pci.interrupt(name, index)).catch(() => undefined);
      },
    };
  }
}
