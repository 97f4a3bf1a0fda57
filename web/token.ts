import { fetchWithToken, keepToken, TOKEN_PARAMETER } from "../src/disk/http/site-token.ts";
import { changeQuery } from "./view.ts";

/** Moves the token of `tabvisor serve` out of the page's link, which the user may share, and into the browser's storage. */
export async function takeToken(): Promise<void> {
  const token = new URLSearchParams(location.search).get(TOKEN_PARAMETER);
  // On any other host the parameter is the site's own business.
  if (token === null || !["127.0.0.1", "localhost"].includes(location.hostname)) return;
  changeQuery((query) => query.delete(TOKEN_PARAMETER));
  try {
    // An old link must not replace the token that works.
    if ((await fetchWithToken("machine.json", token)).ok) await keepToken(token);
  } catch {
    // Whatever needs the token will say that it is missing.
  }
}
