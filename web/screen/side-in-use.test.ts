import { expect, onTestFinished, test, vi } from "vitest";
import { SideInUse } from "./side-in-use.ts";

test("the console takes the screen's place only when it alone is in use", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  let side;
  const use = new SideInUse((chosen) => (side = chosen));
  const after = (ms: number, bytes: number) => (vi.advanceTimersByTime(ms), use.printed(bytes), side);
  expect([after(100, 5000), after(9000, 80)]).toEqual(["screen", "screen"]);
  use.drawn();
  expect([after(1000, 5000), after(1500, 0)]).toEqual(["screen", "console"]);
  use.drawn();
  expect(side).toBe("screen");
});
