import { expect, test } from "vitest";
import { inChromium } from "./support/chromium.ts";
import { churn, uncollectedMachines } from "./support/churn.ts";
import { settledMemory } from "./support/host-memory.ts";
import { watchWorkers } from "./support/node-workers.ts";
import { FILLING, tinyGuest } from "./support/tiny-guests.ts";

const KERNEL = [...tinyGuest(FILLING)];
/** In MiB. The memory of three guests, or a tenth of one worker for each machine. */
const GROWTH = 96;

async function expectLevel(run: (rounds: number) => Promise<unknown>, memory: () => Promise<number>) {
  // Chromium's allocator keeps more and more of what was freed, up to a level that takes over 100 machines to reach.
  await run(20);
  const before = await memory();
  await run(13);
  const after = await memory();
  console.log(`from ${before} MiB to ${after} MiB`);
  expect(after - before).toBeLessThan(GROWTH);
}

test("100 machines leave no worker and no memory behind in Node", async () => {
  const workers = watchWorkers();
  await expectLevel((rounds) => churn(KERNEL, rounds), settledMemory);
  expect([workers.size, uncollectedMachines()]).toEqual([0, 0]);
});

test("100 machines leave no worker and no memory behind in Chromium", async () => {
  const { page, call, settledMemory } = await inChromium("churn.ts");
  await expectLevel((rounds) => call("churn", KERNEL, rounds), settledMemory);
  await expect.poll(() => page.workers().length, { timeout: 60_000 }).toBe(0);
  expect(await call("uncollectedMachines")).toBe(0);
});
