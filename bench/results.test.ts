import { expect, test } from "vitest";
import { Results } from "./results.ts";
import { busybox } from "./suites/busybox.ts";
import { recordTimes } from "./suites/scripted.ts";

test("targets are judged by the ratios of medians, which are shown with their spread", () => {
  const results = new Results(busybox);
  for (const name of busybox.workloads) {
    for (const seconds of name === "fork" ? [4, 10, 1] : [1, 1, 1]) {
      results.record("node", name, seconds, "s");
      results.record("qemu", name, 2, "s");
    }
  }
  expect(results.targets()).toMatchObject([
    { subject: "node", value: expect.closeTo(2 ** -0.75), met: false },
    { subject: "node", value: 2, met: false },
  ]);
  expect(results.format()).toMatch(/\| fork, s +\| +4\.00 \| +2\.00 \| +2\.00× \(0\.50–5\.00\) \|/);
});

test("another checkout gets a column, and a ratio to it", () => {
  const results = new Results(busybox);
  results.record("node", "sort", 3, "s");
  results.record("baseline", "sort", 4, "s");
  expect(results.format()).toMatch(/node \/ baseline[^]*\| sort, s +\| +3\.00 \| +4\.00 \| +0\.75× \|/);
});

test("a workload counts only with the right digest", () => {
  const recorded = [];
  const turn = { workloads: ["sort"], record: (...args) => recorded.push(args) };
  const lines = [
    { text: "@@start sort", at: 500 },
    { text: "@@end sort 1234", at: 2000 },
  ];
  expect(() => recordTimes(turn, lines, { sort: "abcd" })).toThrow("should have the digest abcd");
  recordTimes(turn, lines, { sort: "1234" });
  expect(recorded).toEqual([["sort", 1.5, "s"]]);
});
