// The devices of one machine. This file knows no device by name: the registry's modules say what there is, and in which order.

import type { Remote } from "comlink";
import { ConfigError } from "../base/errors.ts";
import type { Settings } from "../config/options.ts";
import type { Device, DeviceContext, DeviceFile } from "../devices/device.ts";
import type { DeviceCode, DeviceModule } from "../devices/module.ts";
import type { Aml } from "../firmware/acpi/aml.ts";
import type { SmbiosValues } from "../firmware/acpi/tables.ts";
import type { MemoryLayout } from "../memory/layout.ts";

/** A module, with the code that makes its device. */
export interface LoadedDevice extends DeviceFile {
  readonly module: DeviceModule;
}

interface Named<Instance> {
  readonly name: string;
  readonly code: DeviceCode<Instance>;
}

type Step = "beforePause" | "reset" | "flush" | "close" | "checkKept" | "release";

/** Loads each device's code. Bundlers recognize the template in this import, and make a separate chunk of every device.ts. */
export function loadDevices(modules: readonly DeviceModule[]): Promise<LoadedDevice[]> {
  return Promise.all(
    modules.map(async (module) => ({ module, ...((await import(`../devices/${module.code.folder}/device.ts`)) as DeviceFile) })),
  );
}

export function acpiNodes(devices: readonly LoadedDevice[], settings: Settings, layout: MemoryLayout): Aml[] {
  return devices.flatMap(({ acpi }) => acpi?.(settings, layout) ?? []);
}

export class Hardware {
  /** The devices by name, in the order of their dependencies. */
  readonly devices: Readonly<Record<string, Device>>;

  /** `parts` leads to each device's part on the owner's thread. */
  constructor(
    loaded: readonly LoadedDevice[],
    shared: Omit<DeviceContext, "owner" | "need" | "find">,
    parts: Record<string, Remote<unknown>>,
  ) {
    const devices: Record<string, Device> = {};
    this.devices = devices;
    for (const { module, create } of loaded) {
      devices[module.name] = create({
        ...shared,
        owner: parts[module.name]!,
        need: (other) => this.need(other),
        find: (other) => this.find(other),
      });
    }
  }

  get all(): Device[] {
    return Object.values(this.devices);
  }

  find<Instance>({ name }: Named<Instance>): Instance | undefined {
    return this.devices[name] as Instance | undefined;
  }

  need<Instance>(module: Named<Instance>): Instance {
    const device = this.find(module);
    if (!device) throw new ConfigError(`the machine lacks the device ${module.name}`);
    return device;
  }

  smbios(): SmbiosValues {
    return Object.assign({}, ...this.all.map((device) => device.smbios?.())) as SmbiosValues;
  }

  /** Takes every device through a step, and stops at the first failure. */
  async inOrder(step: "openFiles" | "beforeBoot"): Promise<void> {
    for (const device of this.all) await device[step]?.();
  }

  /** Takes every device through a step, even if some fail, and then throws the first error. */
  async each(step: Step): Promise<void> {
    const errors: unknown[] = [];
    for (const device of this.all) {
      try {
        await device[step]?.();
      } catch (error) {
        errors.push(error);
      }
    }
    if (errors.length > 0) throw errors[0];
  }
}
