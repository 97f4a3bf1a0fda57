// The way back from checked options to those that a user gives. `vm.config` is made here.

import type { OptionTable } from "../base/option.ts";
import { type BootChoice, type MachineOptions, SETTINGS, type Settings } from "./options.ts";

/** The options from which `parseOptions` makes this machine again. An option that has no value is left out. */
export function optionsOf(boot: BootChoice, settings: Settings): MachineOptions {
  const table: OptionTable = SETTINGS;
  const booting =
    "igvm" in boot ? { igvm: boot.igvm, igvmBase: boot.base } : "guest" in boot ? { ...boot, own: undefined, ...boot.own } : boot;
  const inputs = Object.entries(settings).map(([name, value]) => [name, table[name]!.toInput?.(value) ?? value]);
  return Object.fromEntries([...Object.entries(booting), ...inputs].filter(([, value]) => value !== undefined)) as MachineOptions;
}
