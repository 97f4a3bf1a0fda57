import { expect, test } from "vitest";
import { GuestClock } from "./guest-clock.ts";

function clockAt(start: number) {
  const host = { now: start, dateOffset: 1e12 };
  const skips: number[] = [];
  const clock = new GuestClock(
    () => host.now,
    () => host.now + host.dateOffset,
    (guestMs) => skips.push(guestMs),
  );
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

test.each([3_600_000, -60_000])("it says so, once, when only the host's date moves by %i ms", (jump) => {
  const { host, clock, skips } = clockAt(0);
  host.dateOffset += jump;
  for (host.now = 500; host.now <= 3000; host.now += 500) expect(clock.now()).toBe(host.now);
  expect(skips).toEqual([1000]);
});
