// Derives three things from the registry: the order of the devices, their options, and the members that they add to `Machine`.

import type { OptionTable, OptionValues } from "../base/option.ts";
import type { DeviceModule } from "../devices/module.ts";
import { inDependencyOrder } from "../devices/order.ts";
import * as registry from "../devices/registry.ts";

type Registered = (typeof registry)[keyof typeof registry];
type Intersection<Union> = (Union extends unknown ? (member: Union) => void : never) extends (member: infer All) => void ? All : never;
type OptionsOf<Module> = Module extends { options?: infer Options } ? NonNullable<Options> : never;
type ApiOf<Module> = Module extends { api?: (...parts: never[]) => infer Api } ? (unknown extends Api ? never : Api) : never;

export type DeviceOptionTable = Intersection<OptionsOf<Registered>>;
/** The members that the devices give `Machine`. */
export type DeviceApis = Intersection<ApiOf<Registered>>;

/** Every device's module. Each comes after the modules that it depends on. */
export const DEVICES: readonly DeviceModule[] = inDependencyOrder(Object.values(registry));

export const DEVICE_OPTIONS = Object.assign({}, ...DEVICES.map(({ options }) => options)) as DeviceOptionTable;

/** The devices of a machine with these options. */
export function devicesFor(options: OptionValues<OptionTable>): DeviceModule[] {
  return DEVICES.filter(({ isPresent }) => isPresent?.(options) ?? true);
}
