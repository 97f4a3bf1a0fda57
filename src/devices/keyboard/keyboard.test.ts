import { afterEach, beforeEach, expect, test, vi } from "vitest";
import { FakeGuest, words } from "../../vmbus/testing/fake-guest.ts";
import { Keyboard } from "./keyboard.ts";
import { parseChord, pressing, typing } from "./keys.ts";

beforeEach(() => void vi.useFakeTimers());
afterEach(() => void vi.useRealTimers());

const activity = { halts: 0n, instructions: 0 };
const newKeyboard = () => new Keyboard({ onKey() {}, activity: () => ({ ...activity }) });

function connect(keyboard = newKeyboard()) {
  const guest = new FakeGuest();
  guest.server.offer(keyboard);
  keyboard.setRunning(true);
  const channel = guest.open(guest.connect()[0]);
  channel.send(words(1, 0x1_0000));
  expect(channel.receiveAll().map(({ payload }) => payload)).toEqual([words(2, 1)]);
  /** The bytes that a PC's keyboard would have sent. */
  const codes = () => {
    vi.runAllTimers();
    const keys = channel.receiveAll().map(({ payload }) => [payload[4], payload[8]]);
    return keys.map(([code, flags]) => (flags & 4 ? "e0" : flags & 8 ? "e1" : "") + (code | (flags & 2 ? 0x80 : 0)).toString(16)).join(" ");
  };
  return { keyboard, channel, codes };
}

test.each([
  ["Control+Alt+Delete", "1d 38 e053 e0d3 b8 9d"],
  ["Control++", "1d 2a d 8d aa 9d"],
  ["Shift+A", "2a 1e 9e aa"],
  ["Pause", "e11d 45 e19d c5"],
  ["IntlBackslash", "56 d6"],
])("%s is %s", (chord, expected) => {
  const { keyboard, codes } = connect();
  void keyboard.strike(pressing(parseChord(chord)));
  expect(codes()).toBe(expected);
});

test("what cannot be typed is named", () => {
  expect(() => typing("aé")).toThrow('cannot type "é", because a US keyboard has no key for it');
  expect(() => parseChord("Ctrl+C")).toThrow('there is no key "Ctrl"');
});

test("text waits for the driver and for room in the ring, and none is lost", async () => {
  const keyboard = newKeyboard();
  const typed = keyboard.strike(typing("a\r\n".repeat(200)));
  const { channel, codes } = connect(keyboard);
  const parts: string[] = [];
  for (let part = codes(); part; channel.signal(), part = codes()) parts.push(part);
  expect(parts.length).toBeGreaterThan(1);
  expect(parts.join(" ")).toBe("1e 9e 1c 9c ".repeat(200).trim());
  expect(await typed).toBe(true);
});

test("no key stays down in a copy of the machine, or after typing is cancelled", async () => {
  const { keyboard, codes } = connect();
  void keyboard.strike(parseChord("Control"));
  expect(codes()).toBe("1d");
  keyboard.setRunning(false);
  const waiting = keyboard.strike(parseChord("c"));
  const copy = newKeyboard();
  copy.restore(keyboard.save());
  expect(connect(copy).codes()).toBe("2e ae 9d");
  keyboard.cancel();
  keyboard.setRunning(true);
  expect([await waiting, codes()]).toEqual([false, "9d"]);
});

test("the next key waits until the guest has gone idle, or has done some work", () => {
  const { keyboard, channel, codes } = connect();
  codes();
  void keyboard.strike(typing("abcd"));
  const sentInAWhile = () => (vi.advanceTimersByTime(100), channel.receiveAll().length / 2);
  expect([sentInAWhile(), sentInAWhile()]).toEqual([1, 0]);
  activity.halts++;
  expect(sentInAWhile()).toBe(1);
  activity.instructions += 1e8;
  expect(sentInAWhile()).toBe(1);
});
