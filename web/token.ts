import { fetchWithToken, keepToken, TOKEN_PARAMETER } from "../src/disk/http/site-token.ts";
import { changeQuery } from "./view.ts";

/** Moves the token of `tabvisor serve` out of the page's link, which the user may share, and into the browser's storage. */
export async function takeToken(): Promise<void> {
  const token = new URLSearchParams(location.search).get(TOKEN_PARAMETER);
  // `tabvisor serve` runs on loopback. On any other host, a `token` parameter belongs to that site and is left alone.
  if (token === null || !["127.0.0.1", "localhost"].includes(location.hostname)) return;
  changeQuery((query) => query.delete(TOKEN_PARAMETER));
  try {
    // An old link must not replace the token that works.
    if ((await fetchWithToken("machine.json", token)).ok) await keepToken(token);
  } catch {
    // The failure is ignored, because any request that needs the token reports that it is missing.
  }
}
