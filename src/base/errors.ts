import { escapeControls } from "./text.ts";
import { hideUrlSecrets } from "./url.ts";

/** Messages quote file names and guest text, which may hold line breaks, terminal escapes, or marks that reorder the text. */
export function oneLine(text: string): string {
  return escapeControls(text.replace(/[\p{Cc}\u2028\u2029]+/gu, " ").trim());
}

/** Makes text fit for an error, a warning or a log: it becomes one line, and its URLs lose their secrets. */
export function safeMessage(text: string): string {
  return hideUrlSecrets(oneLine(text));
}

/** The guest supplied something invalid. A device catches it at its boundary and carries on. */
export class GuestError extends Error {
  override readonly name: string = "GuestError";

  constructor(message: string, options?: ErrorOptions) {
    super(safeMessage(message), options);
  }
}

/** The user supplied a bad option or file. The message is all that they are shown. */
export class ConfigError extends Error {
  override readonly name: string = "ConfigError";

  constructor(message: string, options?: ErrorOptions) {
    super(safeMessage(message), options);
  }
}

/** The one-line message of anything that was thrown. */
export function errorMessage(error: unknown): string {
  return safeMessage(error instanceof Error ? error.message : String(error));
}
