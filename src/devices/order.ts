import type { DeviceModule } from "./module.ts";

/** Puts each module behind those that it depends on. Where that leaves a choice, their names decide. */
export function inDependencyOrder(modules: readonly DeviceModule[]): DeviceModule[] {
  const ordered = new Set<DeviceModule>();
  const add = (module: DeviceModule): void => {
    if (ordered.has(module)) return;
    // A module can name only modules that were made before it, so the dependencies have no circle.
    for (const other of [...(module.needs ?? []), ...(module.after ?? [])]) add(other);
    ordered.add(module);
  };
  for (const module of modules.toSorted((a, b) => (a.name < b.name ? -1 : 1))) add(module);
  return [...ordered];
}
