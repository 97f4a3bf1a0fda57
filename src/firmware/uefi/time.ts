// EFI_TIME. The machine's clock and the times of files are taken to be UTC.

import { reserved, struct, u8, u16, u32, type ValueOf } from "../../base/wire.ts";

// oxfmt-ignore
export const Time = struct("time", {
  year: u16, month: u8, day: u8, hour: u8, minute: u8, second: u8, padding: reserved(1),
  nanosecond: u32, zone: u16, daylight: u8, morePadding: reserved(1),
});
export type Time = Omit<ValueOf<typeof Time>, "padding" | "morePadding">;

const UNSPECIFIED_ZONE = 0x7ff;

/** `ms` counts from 1970. */
export function toTime(ms: number): Time {
  const date = new Date(ms);
  const day = { year: date.getUTCFullYear(), month: date.getUTCMonth() + 1, day: date.getUTCDate() };
  const clock = { hour: date.getUTCHours(), minute: date.getUTCMinutes(), second: date.getUTCSeconds() };
  return { ...day, ...clock, nanosecond: 0, zone: UNSPECIFIED_ZONE, daylight: 0 };
}

/** Undefined if there is no such time. */
export function fromTime({ year, month, day, hour, minute, second, nanosecond }: Time): number | undefined {
  const ms = Date.UTC(year, month - 1, day, hour, minute, second);
  const again = toTime(ms);
  const valid =
    year >= 1900 &&
    year <= 9999 &&
    again.month === month &&
    again.day === day &&
    hour < 24 &&
    minute < 60 &&
    second < 60 &&
    nanosecond < 1e9;
  return valid ? ms : undefined;
}
