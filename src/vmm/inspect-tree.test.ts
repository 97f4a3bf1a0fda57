import { expect, test } from "vitest";
import * as registry from "../devices/registry.ts";

test("the registry exports each device by its name in the inspect tree, as the tree's type assumes", () => {
  expect(Object.values(registry).map(({ name }) => name)).toEqual(Object.keys(registry));
});
