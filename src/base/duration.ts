import { ConfigError } from "./errors.ts";

const UNITS: readonly [spelling: RegExp, seconds: number][] = [
  [/^(ms|msecs?|milliseconds?)$/, 0.001],
  [/^(s|secs?|seconds?)$/, 1],
  [/^(m|mins?|minutes?)$/, 60],
  [/^(h|hrs?|hours?)$/, 3600],
  [/^(d|days?)$/, 86_400],
];
const PART = /(\d+(?:\.\d*)?|\.\d+) ?([a-z]+) ?/g;

/** Parses "90", "90s", "5m", "1h30m" or "500ms", and returns seconds. */
export function parseDuration(duration: string): number {
  const text = duration.trim().toLowerCase();
  const secondsOf = ([, count, unit]: string[]): number => Number(count) * (UNITS.find(([spelling]) => spelling.test(unit!))?.[1] ?? NaN);
  const hasOnlyParts = text.replace(PART, "") === "";
  const seconds = hasOnlyParts ? [...text.matchAll(PART)].reduce((sum, part) => sum + secondsOf(part), 0) : Number(text);
  if (text === "" || !Number.isFinite(seconds)) throw new ConfigError(`"${duration}" is not a time: write it like 90, 90s, 5m or 1h30m`);
  return seconds;
}
