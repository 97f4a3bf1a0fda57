import { expect, test } from "vitest";
import { Differential, instructionTable, noHost, summarize } from "./differential.ts";

const CASES = 1_000_000;
const SEEDS = Array.from({ length: 10 }, (_, i) => 100 + i);

const table = instructionTable();
const differential = new Differential();

if (noHost) console.warn(`The processor is not compared with the host's: ${noHost}.`);

test.each(SEEDS)("a tenth of a million cases agree, with seed %i", { timeout: 600_000 }, (seed) => {
  const cases = Math.ceil(CASES / SEEDS.length / table.length);
  expect(summarize(differential.run(table, { seed, cases, translated: Math.ceil(cases / 5) }))).toBe("");
});
