import { expect, test } from "vitest";
import { Differential, instructionTable, summarize } from "./differential.ts";
import { FloatSweep, sweepable } from "./float-sweep.ts";
import { hostWarning } from "./native/host-processor.ts";

const CASES = 1_000_000;
const SEEDS = Array.from({ length: 10 }, (_, i) => 100 + i);

const table = instructionTable();
const differential = new Differential();

if (hostWarning) console.warn(hostWarning);

test.each(SEEDS)("a tenth of a million cases agree, with seed %i", (seed) => {
  const cases = Math.ceil(CASES / SEEDS.length / table.length);
  // A translated case costs a compilation, which is as much as ten others.
  expect(summarize(differential.run(table, { seed, cases, translated: Math.ceil(cases / 20) }))).toBe("");
});

test("floating-point forms agree on large tables of operands, under many control words", () => {
  expect(new FloatSweep().run(table.filter(sweepable), { seed: 100, rounds: 8, entries: 64 }).join("\n")).toBe("");
});
