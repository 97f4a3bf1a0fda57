import { expect, test } from "vitest";
import { DEVICES } from "../config/devices.ts";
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

test("no two devices share a name or declare the same option twice, and none replaces an option of the machine's", () => {
  const names = DEVICES.map(({ name }) => name);
  expect(new Set(names).size).toBe(names.length);
  // Two devices may list the same declaration.
  for (const [name, option] of DEVICES.flatMap(({ options = {} }) => Object.entries(options))) expect(OPTIONS[name]).toBe(option);
});
