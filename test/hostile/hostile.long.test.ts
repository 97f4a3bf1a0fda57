import { expect, test } from "vitest";
import { runTarget, TARGETS } from "./run.ts";

let cases = 0;

test.each(TARGETS)("hostile input does the host no harm: %s", async (name) => {
  const report = await runTarget(name, { share: 1, seed: 1 });
  cases += report.cases;
  expect(report.unreached).toEqual([]);
});

test("the targets have played a million cases", () => {
  expect(cases).toBeGreaterThanOrEqual(1_000_000);
});
