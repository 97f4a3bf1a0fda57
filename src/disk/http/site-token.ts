// How a page and its workers prove to `tabvisor serve` that they were opened from the URL that it printed.
//
// The token travels in a header, so no URL in a link, a layer or a snapshot holds it. It is not a cookie, because a browser sends
// the cookies of 127.0.0.1 to every port, and so to other users' servers. It is kept in the browser's cache storage, which
// belongs to one port, and which workers can read too.
import { ConfigError } from "../../base/errors.ts";

/** The parameter of the printed URL. */
export const TOKEN_PARAMETER = "token";
/** The WWW-Authenticate header of a reply that asks for the token. */
export const TOKEN_CHALLENGE = 'Bearer realm="tabvisor"';
export const TOKEN_ADVICE = "open the whole URL that tabvisor serve printed: this needs the token in it, which is new at each start";

const STORE = "tabvisor token";
const ENTRY = "/token";

/** The parts of a browser that are used here. Node has neither. */
interface Browser {
  location?: { origin: string; href: string };
  caches?: {
    match(url: string, options: { cacheName: string }): Promise<Response | undefined>;
    open(name: string): Promise<{ put(url: string, response: Response): Promise<void> }>;
  };
}

const browser = globalThis as Browser;
let known: Promise<string | undefined> | undefined;

async function storedToken(): Promise<string | undefined> {
  try {
    return await (await browser.caches?.match(ENTRY, { cacheName: STORE }))?.text();
  } catch {
    return undefined;
  }
}

export async function keepToken(token: string): Promise<void> {
  known = Promise.resolve(token);
  await (await browser.caches?.open(STORE))?.put(ENTRY, new Response(token));
}

export function fetchWithToken(url: string, token: string | undefined, init: RequestInit = {}): Promise<Response> {
  if (token === undefined) return fetch(url, init);
  const headers = new Headers(init.headers);
  headers.set("Authorization", `Bearer ${token}`);
  return fetch(url, { ...init, headers });
}

function asksForToken({ status, headers }: Response): boolean {
  return status === 401 && headers.get("WWW-Authenticate") === TOKEN_CHALLENGE;
}

/** The server wants a token that this browser does not have. */
export class TokenError extends ConfigError {}

/** Like `fetch`, but a request to the page's own server carries that server's token, if the browser has one. */
export async function fetchFromSite(url: string, init: RequestInit = {}): Promise<Response> {
  const { location } = browser;
  if (!location || new URL(url, location.href).origin !== location.origin) return fetch(url, init);
  const token = await (known ??= storedToken());
  let response = await fetchWithToken(url, token, init);
  if (!asksForToken(response)) return response;
  // The server may have been restarted, and its new URL opened in another tab.
  const latest = await (known = storedToken());
  if (latest !== token) response = await fetchWithToken(url, latest, init);
  if (asksForToken(response)) throw new TokenError(TOKEN_ADVICE);
  return response;
}

/** Adds the token to a URL of the page's own server. That is for a WebSocket, which can carry no header. */
export async function withSiteToken(url: string): Promise<string> {
  const whole = new URL(url);
  const token = whole.origin === browser.location?.origin ? await storedToken() : undefined;
  if (token !== undefined) whole.searchParams.set(TOKEN_PARAMETER, token);
  return whole.href;
}
