import { expect, test } from "vitest";
import { QUICK_SHARE, runTarget, TARGETS } from "./run.ts";

test.each(TARGETS)("hostile input does the host no harm: %s", { timeout: 600_000 }, async (name) => {
  expect((await runTarget(name, { share: QUICK_SHARE })).unreached).toEqual([]);
});
