import { ConfigError } from "./errors.ts";

/**
 * A path may hold commas, so an ending that tabvisor does not know is taken as part of it. If that name then fails, this adds the real
 * endings to the error. It returns any other error as it is.
 */
export function explainEnding(error: unknown, name: unknown, endings: string): unknown {
  const ending = typeof name === "string" ? /,\s*[a-z][\w-]*(?:=[^,]*)?$|,$/i.exec(name)?.[0] : undefined;
  const nameFailed = error instanceof ConfigError && /no such|not found|not a size|not a directory|\b40[034]\b/i.test(error.message);
  if (ending === undefined || !nameFailed) return error;
  // The value is left out, since it may be part of a URL's secret.
  return new ConfigError(`${error.message}; "${ending.replace(/=.*/s, "=")}" is not one of the endings, which are ${endings}`, {
    cause: error,
  });
}
