// One HTTP request for a file: its credentials, and what a failure means.
import { errorMessage } from "../../base/errors.ts";
import { fetchFromSite } from "./site-token.ts";

/** A server that is busy gets at least this long before it is asked again. */
const SHORTEST_WAIT_MS = 250;
const LONGEST_GUESSED_WAIT_MS = 4000;
/** A server that does not say how long it will be busy is waited for only this long. */
const GUESSING_PATIENCE_MS = 30_000;
export const PATIENCE_MS = 120_000;

/** Trying again would not help. */
export class PermanentError extends Error {}

/** The server has asked its client to come back later. */
export class BusyError extends Error {
  /** How long the server asked the client to wait, if it said. */
  readonly retryAfterMs: number | undefined;

  constructor(message: string, retryAfterMs: number | undefined) {
    super(message);
    this.retryAfterMs = retryAfterMs;
  }
}

/** Node's "fetch failed" keeps the useful part in its cause. That cause may hold the whole URL, so it must not be passed on. */
export function fetchReason(error: unknown): string {
  // A browser never tells a page why a request has failed.
  if (error instanceof TypeError && !error.cause && /fetch|network|load failed/i.test(error.message)) {
    return "the server cannot be reached, or does not let this page read the file. Check the address, and that the server allows CORS";
  }
  return errorMessage(error instanceof Error && error.cause instanceof Error ? error.cause : error);
}

/** The bytes that a part of a URL stands for, one in each character. */
function percentDecode(text: string): string {
  return text.replace(/%([\da-f]{2})/gi, (_, digits: string) => String.fromCharCode(Number.parseInt(digits, 16)));
}

/** Works like `fetch`, but turns a URL's user and password into basic authentication, where `fetch` would refuse them. */
export function fetchFile(location: string, init: RequestInit = {}): Promise<Response> {
  if (!URL.canParse(location)) return Promise.reject(new PermanentError("it is not a valid URL"));
  const url = new URL(location);
  if (url.username === "" && url.password === "") return fetchFromSite(location, init);
  const headers = new Headers(init.headers);
  headers.set("Authorization", `Basic ${btoa(percentDecode(`${url.username}:${url.password}`))}`);
  url.username = url.password = "";
  return fetch(url, { ...init, headers });
}

function retryAfterMs(headers: Headers): number | undefined {
  const value = headers.get("Retry-After")?.trim() ?? "";
  if (/^\d+(\.\d+)?$/.test(value)) return Number(value) * 1000;
  // The date is by the server's clock, which may be far from this computer's.
  const wait = Date.parse(value) - (Date.parse(headers.get("Date") ?? "") || Date.now());
  return Number.isNaN(wait) ? undefined : Math.max(wait, 0);
}

/** The error for a reply that is not a success. A plain `Error` is worth another attempt. */
export function refusalOf({ status, statusText, headers, type, redirected }: Response): Error {
  // Some servers quote the request in their reason phrase.
  const message = `the server answered ${status} ${/[?=&]/.test(statusText) ? "" : statusText}`.trim();
  const wait = retryAfterMs(headers);
  // A page sees Retry-After from another origin only if the server exposes it.
  if (status === 429 || (status === 503 && (wait !== undefined || type === "cors"))) return new BusyError(message, wait);
  // A redirector may choose a better mirror next time.
  return status >= 500 || status === 408 || redirected ? new Error(message) : new PermanentError(message);
}

/** Counts how long one request has waited for a busy server. */
export class Patience {
  readonly #limitMs: number;
  #waitedMs = 0;

  constructor(limitMs = PATIENCE_MS) {
    this.#limitMs = limitMs;
  }

  /** How long to wait before the next attempt. It throws if that would be too long. */
  nextWait({ message, retryAfterMs: asked }: BusyError): number {
    const wait = Math.max(asked ?? Math.min(this.#waitedMs, LONGEST_GUESSED_WAIT_MS), SHORTEST_WAIT_MS);
    const limit = asked === undefined ? Math.min(this.#limitMs, GUESSING_PATIENCE_MS) : this.#limitMs;
    if (wait > limit) throw new PermanentError(`${message}, and asks for a wait of ${Math.ceil(wait / 1000)} seconds`);
    if (this.#waitedMs + wait > limit) throw new PermanentError(`${message} for ${Math.ceil(this.#waitedMs / 1000)} seconds`);
    this.#waitedMs += wait;
    return wait;
  }
}

/** Waits for a time, or until the signal is aborted. */
export function pause(milliseconds: number, signal: AbortSignal): Promise<void> {
  // Each wait listens to a signal of its own, because Node warns of many listeners on one.
  const own = AbortSignal.any([signal]);
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      own.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, own.aborted ? 0 : milliseconds);
    own.addEventListener("abort", end);
  });
}

/** Asks for a whole file, and waits for a busy server. It rejects unless the reply is a success. */
export async function fetchWhenReady(location: string, signal: AbortSignal): Promise<Response> {
  const patience = new Patience();
  for (;;) {
    const response = await fetchFile(location, { signal });
    if (response.ok) return response;
    await response.body?.cancel();
    const refusal = refusalOf(response);
    if (!(refusal instanceof BusyError)) throw refusal;
    await pause(patience.nextWait(refusal), signal);
  }
}
