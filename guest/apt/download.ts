import { setTimeout as sleep } from "node:timers/promises";
import { Agent, type Dispatcher, ProxyAgent, request } from "undici";
import type { AptConfig } from "./config.ts";

const ATTEMPTS = 3;
const MAX_REDIRECTS = 8;
const MAX_SIZE = 256 * 2 ** 20;
const LIMITS = { headersTimeout: 30_000, bodyTimeout: 30_000, maxResponseSize: MAX_SIZE };

/** The server has answered, so asking again would not help. */
class Refusal extends Error {}

/** A URL may hold a password, which belongs in no message. */
export function displayUrl(url: string): string {
  return url.replace(/\/\/[^/]*@/, "//");
}

function dispatcherFor(proxy: string | undefined): Dispatcher {
  // Package caches such as apt-cacher-ng refuse to tunnel plain HTTP.
  return proxy ? new ProxyAgent({ uri: proxy, proxyTunnel: false, ...LIMITS }) : new Agent(LIMITS);
}

async function get(url: string, config: AptConfig, redirects = 0): Promise<Buffer> {
  const { username, password } = new URL(url);
  const login = Buffer.from(decodeURIComponent(`${username}:${password}`)).toString("base64");
  const dispatcher = dispatcherFor(config.proxyFor(url));
  try {
    const headers = username ? { authorization: `Basic ${login}` } : {};
    const { statusCode, headers: reply, body } = await request(displayUrl(url), { dispatcher, headers });
    if (statusCode === 200) return Buffer.from(await body.arrayBuffer());
    await body.dump();
    if (typeof reply.location === "string" && redirects < MAX_REDIRECTS) {
      return await get(new URL(reply.location, url).href, config, redirects + 1);
    }
    throw new (statusCode < 500 ? Refusal : Error)(`HTTP status ${statusCode}`);
  } finally {
    await dispatcher.destroy();
  }
}

export async function download(url: string, config: AptConfig): Promise<Buffer> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await get(url, config);
    } catch (error) {
      if (error instanceof Refusal || attempt === ATTEMPTS) {
        const { message, code } = error as NodeJS.ErrnoException;
        throw new Error(`cannot fetch ${displayUrl(url)}: ${message || code}`, { cause: error });
      }
      await sleep(250 * attempt);
    }
  }
}
