import { expect, test } from "vitest";
import { DEVICE_OPTIONS, DEVICES } from "../config/devices.ts";
import { OPTIONS } from "../config/options.ts";
import { inDependencyOrder } from "./order.ts";

test("a module comes after those that it depends on, whatever the order of the list", () => {
  const bus = { name: "z bus" };
  const relay = { name: "y relay", needs: [bus] };
  const disk = { name: "a disk", needs: [bus], after: [relay] };
  const clock = { name: "b clock" };
  for (const list of [
    [disk, clock, relay, bus],
    [bus, relay, clock, disk],
  ])
    expect(inDependencyOrder(list)).toEqual([bus, relay, disk, clock]);
});

test("no two devices share a name or an option, and none replaces an option of the machine's", () => {
  const names = DEVICES.map(({ name }) => name);
  expect(new Set(names).size).toBe(names.length);
  expect(Object.keys(DEVICE_OPTIONS)).toEqual(DEVICES.flatMap(({ options = {} }) => Object.keys(options)));
  for (const [name, option] of Object.entries(DEVICE_OPTIONS)) expect(OPTIONS[name]).toBe(option);
});
