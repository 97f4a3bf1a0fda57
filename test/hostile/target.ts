// What a file in targets/ exports, and the checks that its rounds share.

import { ConfigError, GuestError } from "../../src/base/errors.ts";
import type { Random } from "../cpu/random.ts";

/** Counts one case: one hostile request or file. `outcome` is a short word for how far it got. */
export type Tally = (outcome: string) => void;

/** Plays one or more cases from a fresh state. Whatever it throws, or leaves to reject, fails the run. */
export type Round = (random: Random, tally: Tally) => void | Promise<void>;

export interface Target {
  /** How many cases the long run plays. The quick one plays a fiftieth. */
  readonly cases: number;
  /** Outcomes that even the quick run must see, so that the input keeps reaching past the first check. */
  readonly reaches: readonly string[];
  /** Called once, to make what is too dear to make for each round. */
  prepare(): Round | Promise<Round>;
}

/** The engine's own errors, which tell a user nothing. Wrapping one in an error of ours does not hide it. */
function isAccident(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  // Node's own refusals, such as that of bad UTF-8, have a code.
  return (
    (error instanceof TypeError && !("code" in error)) ||
    error instanceof ReferenceError ||
    /Invalid (typed )?array|allocation failed|call stack/i.test(error.message)
  );
}

/**
 * Runs something that may refuse its input, and returns "accepted" or "refused". A refusal is an error of one of
 * the `kinds`, with a message fit to show. Any other error is thrown on.
 */
export async function attempt(
  action: () => unknown,
  kinds: readonly (abstract new (...args: never[]) => Error)[] = [ConfigError, GuestError],
) {
  try {
    await action();
    return "accepted";
  } catch (error) {
    if (!kinds.some((kind) => error instanceof kind)) throw error;
    const { message, cause } = error as Error;
    if (isAccident(error) || isAccident(cause) || /\b(undefined|NaN)\b|\[object /.test(message) || message.length > 1000) throw error;
    return "refused";
  }
}
