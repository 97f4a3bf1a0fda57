/** Messages quote file names and guest text, which may hold line breaks or terminal escapes. */
export function oneLine(text: string): string {
  return text.replace(/[\p{Cc}\u2028\u2029]+/gu, " ").trim();
}

/** The guest supplied something invalid. A device catches it at its boundary and carries on. */
export class GuestError extends Error {
  override readonly name: string = "GuestError";

  constructor(message: string, options?: ErrorOptions) {
    super(oneLine(message), options);
  }
}

/** The user supplied a bad option or file. The message is all that they are shown. */
export class ConfigError extends Error {
  override readonly name: string = "ConfigError";

  constructor(message: string, options?: ErrorOptions) {
    super(oneLine(message), options);
  }
}

/** The one-line message of anything that was thrown. */
export function errorMessage(error: unknown): string {
  return oneLine(error instanceof Error ? error.message : String(error));
}
