import { once } from "node:events";
import { Worker } from "node:worker_threads";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { SELECT_GROUP_SHIFT, SELECT_READY, SELECT_SOURCES, SELECT_SUMMARY } from "../abi/select.ts";
import { Doorbell, Select } from "./select.ts";

function setUp() {
  const shared = new SharedArrayBuffer(SELECT_READY + SELECT_SOURCES / 8);
  const errors = [];
  return { shared, errors, select: new Select(shared, (error) => errors.push(error)), doorbell: new Doorbell(shared) };
}

test("exactly the sources that were rung are served, once each, lowest first", () => {
  const { select, doorbell } = setUp();
  const served = [];
  for (let source = 0; source < SELECT_SOURCES; source++) select.register(source, () => served.push(source));
  fc.assert(
    fc.property(fc.array(fc.nat(SELECT_SOURCES - 1)), (rung) => {
      for (const source of [...rung, ...rung]) doorbell.ring(source);
      select.poll();
      expect(served.splice(0)).toEqual([...new Set(rung)].sort((a, b) => a - b));
    }),
    { seed: 1 },
  );
});

test("a callback that throws does not stop the others", () => {
  const { select, errors } = setUp();
  const later = vi.fn();
  select.register(1, () => {
    throw new Error("broken");
  });
  select.register(2, later);
  [1, 2, 3].forEach((source) => select.ring(source));
  select.poll();
  expect([errors.length, later.mock.calls.length, select.inspect().unclaimed]).toEqual([1, 1, 1]);
});

test("a source that is always ready does not starve timers", async () => {
  const { select } = setUp();
  select.register(0, () => select.ring(0));
  select.start();
  select.ring(0);
  await new Promise((resolve) => setTimeout(resolve, 20));
  select.stop();
  expect(select.inspect().dispatched).toBeGreaterThan(0);
});

test("a ring while it is stopped is served after the next start", async () => {
  const { select } = setUp();
  const served = new Promise((resolve) => select.register(7, resolve));
  select.start();
  select.stop();
  select.ring(7);
  await new Promise((resolve) => setTimeout(resolve, 5));
  expect(select.inspect().dispatched).toBe(0);
  select.start();
  await served;
  select.stop();
});

test("no wake-up from another thread is lost", async () => {
  const { shared, select } = setUp();
  const [source, rounds] = [300, 2000];
  const answers = new Int32Array(shared, 0, 1);
  select.register(source, () => {
    Atomics.add(answers, 0, 1);
    Atomics.notify(answers, 0);
  });
  select.start();
  const ringer = `
    const words = new Int32Array(require("node:worker_threads").workerData);
    for (let round = 0; round < ${rounds}; round++) {
      Atomics.or(words, ${SELECT_READY / 4 + (source >> 5)}, ${1 << (source & 31)});
      if (Atomics.or(words, ${SELECT_SUMMARY / 4}, ${1 << (source >> SELECT_GROUP_SHIFT)}) === 0) {
        Atomics.notify(words, ${SELECT_SUMMARY / 4});
      }
      while (Atomics.load(words, 0) === round) Atomics.wait(words, 0, round);
    }`;
  await once(new Worker(ringer, { eval: true, workerData: shared }), "exit");
  select.stop();
  expect(answers[0]).toBe(rounds);
});
