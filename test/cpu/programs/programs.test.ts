import { expect, test } from "vitest";
import { instructionTable } from "../differential.ts";
import { ProgramTester } from "./compare.ts";

test("random programs leave the same state on the JIT as on the interpreter", () => {
  const tester = new ProgramTester(instructionTable());
  for (let seed = 0; seed < 150; seed++) expect(tester.test(seed) ?? "").toBe("");

  const { checkpoints, faults, interrupts } = tester.totals;
  expect(checkpoints).toBeGreaterThan(2000);
  expect(faults).toBeGreaterThan(300);
  expect(interrupts).toBeGreaterThan(300);
});
