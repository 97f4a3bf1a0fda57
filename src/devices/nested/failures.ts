// How a user says that a hypercall is to fail.
import * as z from "zod";
import { check } from "../../base/check.ts";
import { ConfigError } from "../../base/errors.ts";
import { hex } from "../../base/inspect.ts";
import { nameIn } from "../../base/trace.ts";
import { HvStatus, HypercallCode } from "../../hv/hypercalls/protocol.ts";
import { ALWAYS, type FaultRule } from "../../hv/nested/faults.ts";
import { ParentCallCode } from "../../hv/nested/protocol.ts";

const CALLS = { ...HypercallCode, ...ParentCallCode };

export interface HypercallFailure {
  /** The call's name or its code. */
  call: keyof typeof CALLS | number;
  /** The name or the number of the status that the call returns. */
  status: Exclude<keyof typeof HvStatus, "success"> | number;
  /** How many such calls go through first. The default is none. */
  after?: number;
  /** How many such calls then fail. The default is one, and `Infinity` means all. */
  times?: number;
}

/** A name may be spelled as the trace does, like HvMapGpaPages. */
function codeIn(table: Readonly<Record<string, number>>, what: string): z.ZodType<number, string | number> {
  const codes = new Map(Object.entries(table).map(([name, code]) => [name.toLowerCase(), code]));
  const message = `must be a number from 1 to 0xffff, or ${what}`;
  return z
    .union([z.string(), z.number()], message)
    .transform((given) => codes.get(String(given).toLowerCase().replace(/^hv/, "")) ?? Number(given))
    .pipe(z.int(message).min(1, message).max(0xffff, message));
}

function count(least: number): z.ZodInt {
  const message = `must be a whole number from ${least} to ${ALWAYS - 1}`;
  return z.int(message).min(least, message).lt(ALWAYS, message);
}

const FAILURE = z.strictObject(
  {
    call: codeIn(CALLS, "the name of a hypercall, like mapGpaPages"),
    status: codeIn(HvStatus, `one of ${Object.keys(HvStatus).slice(1).join(", ")}`),
    after: count(0).default(0),
    times: z.union([z.literal(Infinity).transform(() => ALWAYS), count(1)], "must be a whole number from 1, or Infinity").default(1),
  },
  "must be an object",
);

export function ruleOf(failure: unknown): FaultRule {
  const { call, ...rest } = check(FAILURE, failure);
  return { code: call, ...rest, hits: 0 };
}

/** Reads CALL=STATUS[,after=N][,times=N|always]. */
export function parseFailure(text: string): FaultRule {
  const [[call, status] = [], ...details] = text.split(",").map((part) => part.split("="));
  if (status === undefined || details.some(([name, value]) => !value || (name !== "after" && name !== "times"))) {
    throw new ConfigError(`"${text}" is not of the form CALL=STATUS[,after=N][,times=N|always]`);
  }
  const numbers = details.map(([name, value]) => [name, value === "always" ? Infinity : Number(value)]);
  return ruleOf({ call, status, ...Object.fromEntries(numbers) });
}

export function inspectRule({ code, status, after, times, hits }: FaultRule) {
  const names = { call: nameIn(CALLS, code) ?? hex(code), status: nameIn(HvStatus, status) ?? hex(status) };
  return { ...names, after, times: times === ALWAYS ? ("always" as const) : times, hits };
}
