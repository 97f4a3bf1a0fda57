import { expect, test } from "vitest";
import { instructionTable } from "./differential.ts";
import { FloatSweep, sweepable } from "./float-sweep.ts";

test("each floating-point form gives the same results on every pair from a table of operands", () => {
  const rows = instructionTable().filter(sweepable);
  expect(rows.length).toBeGreaterThan(150);
  expect(new FloatSweep().run(rows, { seed: 1, rounds: 3, entries: 32 }).join("\n")).toBe("");
});
