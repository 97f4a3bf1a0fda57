import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { Rtc } from "./rtc.ts";

function setUp(time = "2031-12-31T23:59:58Z") {
  const clock = { now: Date.parse(time) };
  const line = { high: false, set: (level) => void (line.high = level) };
  const rtc = new Rtc(() => clock.now, line);
  const get = (index) => (rtc.write(0x70, index, 1), rtc.read(0x71));
  const set = (index, value) => (rtc.write(0x70, index, 1), rtc.write(0x71, value, 1));
  const date = () => [0x32, 9, 8, 7, 4, 2, 0].map((index) => get(index).toString(16).padStart(2, "0")).join(" ");
  /** Lets time pass, and returns what an interrupt handler reads from status C meanwhile. */
  function handled(ms) {
    const statuses = [];
    for (let step = 0; step < ms; step++) {
      clock.now++;
      vi.advanceTimersByTime(1);
      while (line.high) statuses.push(get(0x0c));
    }
    return statuses;
  }
  return { clock, rtc, line, get, set, date, handled };
}

function setUpRunning() {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const parts = setUp();
  parts.rtc.setRunning(true);
  return parts;
}

test("it shows the host's time in BCD, and is ready to be read", () => {
  const { clock, get, date } = setUp();
  expect(date()).toBe("20 31 12 31 23 59 58");
  expect([get(6), get(0x0a), get(0x0b), get(0x0d)]).toEqual([4, 0x26, 0x02, 0x80]);
  clock.now += 2000;
  expect(date()).toBe("20 32 01 01 00 00 00");
  expect([get(0x0c), get(0x0c)]).toEqual([0x70, 0]);
});

test("binary and 12-hour modes", () => {
  const { clock, get, set } = setUp();
  set(0x0b, 0x04);
  expect([get(4), get(2)]).toEqual([0x80 | 11, 59]);
  clock.now += 2000;
  expect(get(4)).toBe(12);
});

test("a time that is set field by field holds still, then runs, and outlasts a reset", () => {
  const { clock, rtc, set, date } = setUp();
  set(0x0b, 0x82);
  for (const [index, value] of [
    [9, 0x24],
    [8, 0x02],
    [7, 0x29],
    [4, 0x01],
    [2, 0x02],
    [0, 0x03],
  ]) {
    set(index, value);
    clock.now += 5000;
  }
  set(0x0b, 0x02);
  rtc.reset();
  clock.now += 1000;
  expect(date()).toBe("20 24 02 29 01 02 04");
});

test("memory keeps its bytes, and the NMI mask is not part of the address", () => {
  const { rtc, get } = setUp();
  rtc.write(0x70, 0x5a40, 2);
  rtc.reset();
  expect(get(0xc0)).toBe(0x5a);
});

test("no writes leave it without a valid time", () => {
  const writes = fc.array(fc.tuple(fc.constantFrom(0, 2, 4, 7, 8, 9, 10, 11, 0x32), fc.nat(255)));
  const property = fc.property(writes, (pairs) => {
    const { rtc, get, set } = setUp();
    for (const [index, value] of pairs) set(index, value);
    expect(get(0x0a) & 0x80).toBe(0);
    expect(Date.parse(rtc.inspect().time)).not.toBeNaN();
  });
  fc.assert(property, { seed: 1 });
});

test("the update interrupt comes once a second, but not while the time is being set", () => {
  const { set, handled } = setUpRunning();
  set(0x0a, 0x20);
  set(0x0b, 0x12);
  expect(handled(3000)).toEqual([0x90, 0xb0, 0x90]);
  set(0x0b, 0x92);
  expect(handled(2000)).toEqual([]);
  expect(vi.getTimerCount()).toBe(0);
});

test.each([
  [0x0f, 2],
  [0x06, 1024],
  [0x03, 8192],
  [0x01, 256],
  [0x00, 0],
])("the periodic interrupt of selection %i comes %i times a second", (selection, rate) => {
  const { set, handled } = setUpRunning();
  set(0x0a, 0x20 | selection);
  set(0x0b, 0x42);
  expect(handled(1000).filter((status) => (status & 0xc0) === 0xc0)).toHaveLength(rate);
});

test("an alarm goes off at its time, and a field can match every value", () => {
  const { set, handled } = setUpRunning();
  set(1, 0x01);
  set(3, 0xff);
  set(5, 0x12);
  set(0x0b, 0x20);
  expect(handled(2999)).toEqual([]);
  expect(handled(1)).toEqual([0xf0]);
  expect(handled(60_000)).toEqual([0xf0]);
});

test("an alarm that passes between a save and a restore goes off, and a reset ends the interrupt", () => {
  const { rtc, set } = setUpRunning();
  set(3, 0x30);
  set(0x0b, 0x22);
  const later = setUp("2032-01-01T05:00:00Z");
  later.rtc.restore(rtc.save());
  later.rtc.setRunning(true);
  expect(later.line.high).toBe(true);
  later.rtc.reset();
  expect([later.line.high, later.get(0x0c)]).toEqual([false, 0]);
});

test("an update is in progress for the millisecond before each second", () => {
  const { clock, get } = setUp();
  const seen = [998, 1, 1].map((step) => ((clock.now += step), get(0x0a) & 0x80));
  expect(seen).toEqual([0, 0x80, 0]);
});
