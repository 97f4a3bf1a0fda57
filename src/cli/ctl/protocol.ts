// A link carries one request and its reply. Between the two, the action may send a "warning", and use topics of its own.
import { ConfigError, errorMessage } from "../../base/errors.ts";
import { type Halt, HaltError } from "../../base/halt.ts";

export interface Request {
  action: string;
  /** The action's one argument. */
  input?: unknown;
}

interface Failure {
  message: string;
  isConfigError: boolean;
  halt?: Halt;
}

export type Reply = { result: unknown } | { failure: Failure };

export function failureReply(error: unknown): Reply {
  const halt = error instanceof HaltError ? error.halt : undefined;
  return { failure: { message: errorMessage(error), isConfigError: error instanceof ConfigError, halt } };
}

/** Returns the result, or throws an error of the class that the action threw, so that `ctl` has the same exit codes as `run`. */
export function resultOf(reply: Reply): unknown {
  if (!("failure" in reply)) return reply.result;
  const { message, isConfigError, halt } = reply.failure;
  throw halt ? new HaltError(halt) : isConfigError ? new ConfigError(message) : new Error(message);
}
