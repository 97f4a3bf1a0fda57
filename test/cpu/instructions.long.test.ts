import { expect, test } from "vitest";
import { Differential, instructionTable, summarize } from "./differential.ts";
import { hostWarning } from "./native/host-processor.ts";

const CASES = 1_000_000;
const SEEDS = Array.from({ length: 10 }, (_, i) => 100 + i);

const table = instructionTable();
const differential = new Differential();

if (hostWarning) console.warn(hostWarning);

test.each(SEEDS)("a tenth of a million cases agree, with seed %i", { timeout: 600_000 }, (seed) => {
  const cases = Math.ceil(CASES / SEEDS.length / table.length);
  expect(summarize(differential.run(table, { seed, cases, translated: Math.ceil(cases / 5) }))).toBe("");
});
