import { describe, expect, test } from "vitest";
import { inChromium } from "./support/chromium.ts";
import { restoreAndMigrateThreeGiB, restoreAndMigrateUnderLoad } from "./support/long-cycling.ts";

const HOSTS: Record<string, (run: () => Promise<string>) => Promise<unknown>> = {
  Node: (run) => run(),
  Chromium: async (run) => (await inChromium("long-cycling.ts")).call(run.name),
};

describe.each(Object.entries(HOSTS))("in %s", (_, inHost) => {
  test("a guest under load is saved and restored 100 times and migrated 20 times", async () => {
    expect(await inHost(restoreAndMigrateUnderLoad)).toBe("");
  });

  test("a guest that fills most of 3 GiB is restored and migrated", async () => {
    expect(await inHost(restoreAndMigrateThreeGiB)).toBe("");
  });
});
