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

test("so do programs of the forms that x86-64-v3 adds", () => {
  const tester = new ProgramTester(
    instructionTable().filter(({ attributes, mnemonic }) => /cpuid=|^(mov|add|setcc|pxor)$/.test(attributes || mnemonic)),
  );
  for (let seed = 0; seed < 60; seed++) expect(tester.test(seed) ?? "").toBe("");
  expect(tester.totals.checkpoints).toBeGreaterThan(800);
});

test("a page that is only read stays clean when the next one is written through the same register", () => {
  const tester = new ProgramTester(instructionTable().filter(({ attributes }) => !attributes.includes("cpuid=")));
  for (const seed of [1017, 2132, 3006, 4006]) expect(tester.test(seed) ?? "").toBe("");
});
