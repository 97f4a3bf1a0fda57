import { constants } from "node:os";
import { ConfigError, errorMessage, safeMessage } from "../base/errors.ts";
import { HaltError } from "../base/halt.ts";

export const ExitCode = { success: 0, usage: 2, timeout: 124, failure: 125 } as const;

export const ENDING_SIGNALS = ["SIGINT", "SIGTERM", "SIGHUP"] as const;

/** What a shell reports of a process that the signal ended. */
export function signalExitCode(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

export function warn(message: string): void {
  process.stderr.write(`tabvisor: ${safeMessage(message)}\n`);
}

/** Tells the user why the command has ended, and gives its exit code. */
export function report(error: unknown): number {
  const reason = error instanceof HaltError ? error.halt.reason : undefined;
  if (reason === "power-off") return ExitCode.success;
  warn(errorMessage(error));
  if (error instanceof ConfigError) return ExitCode.usage;
  return reason === "timeout" ? ExitCode.timeout : ExitCode.failure;
}
