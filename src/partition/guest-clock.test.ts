import { expect, test } from "vitest";
import { GuestClock } from "./guest-clock.ts";

function clockAt(start: number) {
  const host = { now: start };
  const skips: number[] = [];
  const clock = new GuestClock(() => host.now, (guestMs) => skips.push(guestMs));
  clock.continueFrom(0);
  return { host, skips, clock };
}

test("it follows the host, and leaves out a pause", () => {
  const { host, clock, skips } = clockAt(500);
  host.now += 2000;
  expect(clock.now()).toBe(2000);
  host.now += 60_000;
  clock.continueFrom(2000);
  host.now += 5;
  expect(clock.now()).toBe(2005);
  expect(skips).toEqual([]);
});

test("it leaves out the time for which the computer slept, and says so", () => {
  const { host, clock, skips } = clockAt(0);
  host.now = 100;
  clock.now();
  host.now += 3_600_000;
  expect(clock.now()).toBe(100);
  host.now += 7;
  expect(clock.now()).toBe(107);
  expect(skips).toEqual([100]);
});
