// Compares a machine's screen with a picture that a test keeps.
import { readFile } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "@playwright/test";
import { decode } from "fast-png";
import type { PageMachine } from "./page-machine.ts";

const DEFAULT_TIMEOUT_MS = 10_000;
/** It shares no short cycle with a cursor that blinks. */
const INTERVAL_MS = 130;
/** A screen that has stayed the same for this many looks is taken for a new picture. */
const STEADY_LOOKS = 8;
/** A blinking cursor does not keep a screen from being steady. */
const CURSOR_PIXELS = 512;

export interface ScreenOptions {
  /** How many pixels may differ. The default is none. */
  maxDiffPixels?: number;
  /** How long to wait for the picture, in milliseconds. The default is 10,000. */
  timeout?: number;
}

function countDifferences(first: Uint8Array, second: Uint8Array): number {
  const [a, b] = [decode(first), decode(second)];
  if (a.width !== b.width || a.height !== b.height) return Infinity;
  let count = 0;
  for (let pixel = 0; pixel < a.width * a.height; pixel++) {
    const [i, j] = [pixel * a.channels, pixel * b.channels];
    if (a.data[i] !== b.data[j] || a.data[i + 1] !== b.data[j + 1] || a.data[i + 2] !== b.data[j + 2]) count++;
  }
  return count;
}

/** Waits until the screen matches the picture of this name. Playwright keeps, updates and reports it as it does its own snapshots. */
export async function expectScreen(
  vm: PageMachine,
  name: string,
  { maxDiffPixels = 0, timeout = DEFAULT_TIMEOUT_MS }: ScreenOptions = {},
): Promise<void> {
  const expected = await readFile(test.info().snapshotPath(name)).catch(() => undefined);
  const deadline = performance.now() + timeout;
  let actual = await vm.screen.capture();
  for (let steady = 0; performance.now() < deadline;) {
    if (expected ? countDifferences(actual, expected) <= maxDiffPixels : steady === STEADY_LOOKS) break;
    const before = actual;
    actual = await sleep(INTERVAL_MS).then(() => vm.screen.capture());
    steady = !expected && countDifferences(actual, before) <= CURSOR_PIXELS ? steady + 1 : 0;
  }
  expect(Buffer.from(actual)).toMatchSnapshot(name, { maxDiffPixels, threshold: 0 });
}
