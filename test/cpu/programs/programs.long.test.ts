import { expect, test } from "vitest";
import { instructionTable } from "../differential.ts";
import { ProgramTester } from "./compare.ts";

const PROGRAMS = 1000;

test.each([1000, 2000, 3000, 4000])("a thousand random programs from seed %i agree", (first) => {
  const tester = new ProgramTester(instructionTable());
  for (let seed = first; seed < first + PROGRAMS; seed++) expect(tester.test(seed) ?? "").toBe("");
});
