import { ConfigError } from "../base/errors.ts";

/** Turns a user's path or URL into a location that means the same in every worker. A path is relative to the page, so call it there. */
export function locate(file: string | URL): string {
  if (!URL.canParse(file, location.href)) throw new ConfigError(`"${String(file).replace(/[?#].*/s, "")}" is not a URL`);
  return new URL(file, location.href).href;
}
