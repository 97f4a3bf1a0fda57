// The owner's side of replacing the paravisor.

import * as z from "zod";
import { locate } from "#locate";
import { LONGEST_TIMER_MS } from "../../base/timers.ts";
import type { ParavisorDump } from "../../paravisor/dump.ts";
import { check } from "../../base/check.ts";
import type { Owner } from "../module.ts";
import type { ParavisorDevice } from "./device.ts";

export interface ServiceOptions {
  /** The new paravisor's module: a paravisor-worker.js of tabvisor's, as a path or a URL. The default is the running build. */
  build?: string | URL;
  /** How long the whole servicing may take. The default is 10,000. */
  deadlineMs?: number;
  /** How long before the deadline the watchdog fires and takes a dump. The default is 500, and false turns it off. */
  watchdogMarginMs?: number | false;
}

export interface ServiceResult {
  /** How long the guest's requests were not served. */
  blackoutMs: number;
}

/** A servicing has failed. By the time of this error, a paravisor of the old build is serving the guest again. */
export class ServicingError extends Error {
  override readonly name: string = "ServicingError";
  /** What was stuck, if the watchdog fired. */
  readonly dump: ParavisorDump | undefined;

  constructor(message: string, dump?: ParavisorDump) {
    super(message);
    this.dump = dump;
  }
}

const MILLISECONDS = "must be a number of milliseconds";

const Options = z
  .strictObject(
    {
      build: z.union([z.string().min(1), z.instanceof(URL)], "must be a path or a URL").optional(),
      deadlineMs: z
        .number(MILLISECONDS)
        .positive("must be more than 0")
        .max(LONGEST_TIMER_MS, `must be at most ${LONGEST_TIMER_MS}`)
        .default(10_000),
      watchdogMarginMs: z.union([z.number().nonnegative("must be 0 or more"), z.literal(false)], `${MILLISECONDS}, or false`).default(500),
    },
    "must be an object",
  )
  .refine(({ deadlineMs, watchdogMarginMs }) => deadlineMs > (watchdogMarginMs || 0), {
    path: ["deadlineMs"],
    message: "must be more than the watchdog's margin",
  }) satisfies z.ZodType<unknown, ServiceOptions>;

export interface ParavisorApi {
  /** Replaces the paravisor while the guest runs. If that fails, the old build goes on and this rejects with a `ServicingError`. */
  service(options?: ServiceOptions): Promise<ServiceResult>;
}

export function paravisorApi(owner: Owner<ParavisorDevice>): ParavisorApi {
  return {
    async service(options = {}) {
      const { build, ...times } = check(Options, options);
      const outcome = await owner.call((device) => device.service({ ...times, build: build && locate(build) }));
      if ("blackoutMs" in outcome) return outcome;
      throw new ServicingError(`the servicing failed: ${outcome.failure}`, outcome.dump);
    },
  };
}
