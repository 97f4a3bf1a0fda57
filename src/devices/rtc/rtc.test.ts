import fc from "fast-check";
import { expect, test } from "vitest";
import { Rtc } from "./rtc.ts";

function setUp(time = "2031-12-31T23:59:58Z") {
  const clock = { now: Date.parse(time) };
  const rtc = new Rtc(() => clock.now);
  const get = (index) => (rtc.write(0x70, index, 1), rtc.read(0x71));
  const set = (index, value) => (rtc.write(0x70, index, 1), rtc.write(0x71, value, 1));
  const date = () => [0x32, 9, 8, 7, 4, 2, 0].map((index) => get(index).toString(16).padStart(2, "0")).join(" ");
  return { clock, rtc, get, set, date };
}

test("it shows the host's time in BCD, and is ready to be read", () => {
  const { clock, get, date } = setUp();
  expect(date()).toBe("20 31 12 31 23 59 58");
  expect([get(6), get(0x0a), get(0x0b), get(0x0d)]).toEqual([4, 0x26, 0x02, 0x80]);
  clock.now += 2000;
  expect(date()).toBe("20 32 01 01 00 00 00");
  expect([get(0x0c), get(0x0c)]).toEqual([0x10, 0]);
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
