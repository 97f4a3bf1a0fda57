import { defineModule, inFolder } from "../module.ts";
import type { Rtc } from "./rtc.ts";

/** The CMOS clock. */
export const rtc = defineModule({ name: "rtc", code: inFolder<Rtc>("rtc") });
