// Keeps the site and the default guest for use offline, and adds the isolation headers for a host that cannot.
import { ISOLATION_HEADERS } from "../../src/host/isolation.ts";

declare const self: ServiceWorkerGlobalScope;
/** The build fills these in. */
declare const SITE_FILES: readonly string[];
declare const SITE_VERSION: string;

/** How long a poor network may delay a file of which there is a copy. */
const PATIENCE_MS = 2000;

const { scope } = self.registration;
// Caches belong to the origin, on which there may be several sites.
const SITE_PREFIX = `tabvisor ${scope} site `;
const SITE_CACHE = SITE_PREFIX + SITE_VERSION;
const GUEST_CACHE = `tabvisor ${scope} guest`;
const GUEST = "guest/default/";
const MANIFEST = `${GUEST}manifest.json`;

/** The guest's files that are on their way into the cache. */
const storing = new Map<string, Promise<void>>();

function isolated(response: Response): Response {
  // A redirect has no headers to read, and its target comes through here in turn.
  if (response.status === 0) return response;
  const headers = new Headers(response.headers);
  for (const [name, value] of Object.entries(ISOLATION_HEADERS)) headers.set(name, value);
  return new Response(response.body, { status: response.status, statusText: response.statusText, headers });
}

async function kept(cacheName: string, url: string): Promise<Response | undefined> {
  return caches.match(url, { cacheName, ignoreVary: true }).catch(() => undefined);
}

async function freshOrKept(request: Request, copy: Response | undefined): Promise<Response> {
  if (!copy) return fetch(request);
  const fresh = fetch(request).then((response) => (response.status >= 400 ? copy : response), () => copy);
  return Promise.race([fresh, new Promise<Response>((resolve) => setTimeout(resolve, PATIENCE_MS, copy))]);
}

async function guestFile(url: string): Promise<Response> {
  await storing.get(url);
  const copy = await kept(GUEST_CACHE, url);
  if (copy) return copy;
  const response = await fetch(url);
  if (response.status === 200) {
    const clone = response.clone();
    // Without room to keep it, the guest still boots.
    const stored = caches.open(GUEST_CACHE).then((cache) => cache.put(url, clone)).catch(() => undefined);
    storing.set(url, stored.then(() => void storing.delete(url)));
  }
  return response;
}

/** The manifest is kept last, so the kept one never names a file that is missing. */
async function keepGuest(): Promise<void> {
  const response = await fetch(scope + MANIFEST, { cache: "no-cache" });
  const { kernel, initrd, root } = (await response.clone().json()) as Record<string, { file: string; sha256: string; size: number }>;
  const cache = await caches.open(GUEST_CACHE);
  const urls = [scope + MANIFEST];
  for (const { file, sha256, size } of [kernel!, initrd!, root!]) {
    const url = `${scope}${GUEST}${file}?sha256=${sha256}`;
    const arrived = (await (await guestFile(url)).blob()).size;
    await storing.get(url);
    if (arrived !== size) await cache.delete(url, { ignoreVary: true });
    if (!(await kept(GUEST_CACHE, url))) throw new Error(`${file} could not be kept`);
    urls.push(url);
  }
  await cache.put(scope + MANIFEST, response);
  for (const request of await cache.keys()) if (!urls.includes(request.url)) await cache.delete(request);
}

async function answer(request: Request): Promise<Response> {
  const { origin, pathname, searchParams } = new URL(request.url);
  const path = (origin + pathname).slice(scope.length) || "index.html";
  if (request.method !== "GET" || request.headers.has("Range")) return fetch(request);
  if (path === MANIFEST) return freshOrKept(request, await kept(GUEST_CACHE, scope + path));
  if (path.startsWith(GUEST) && searchParams.has("sha256")) return guestFile(request.url);
  // An asset's name holds its hash. A page that was opened before an update may want one of the version before.
  if (path.startsWith("assets/")) return (await caches.match(scope + path, { ignoreVary: true })) ?? fetch(request);
  return freshOrKept(request, await kept(SITE_CACHE, scope + path));
}

async function install(): Promise<void> {
  const cache = await caches.open(SITE_CACHE);
  await cache.addAll(SITE_FILES.map((path) => new Request(scope + path, { cache: path.startsWith("assets/") ? "default" : "no-cache" })));
}

async function activate(): Promise<void> {
  const older = (await caches.keys()).filter((name) => name.startsWith(SITE_PREFIX) && name !== SITE_CACHE);
  for (const name of older.slice(0, -1)) await caches.delete(name);
}

self.addEventListener("install", (event) => event.waitUntil(install().then(() => self.skipWaiting())));
self.addEventListener("activate", (event) => event.waitUntil(self.clients.claim().then(activate)));
self.addEventListener("fetch", (event) => {
  if (event.request.url.startsWith(scope)) event.respondWith(answer(event.request).then(isolated));
});
// The page asks whether all is kept, once its guest has loaded. Offline, what was kept before will do.
self.addEventListener("message", (event) => {
  const isKept = async (): Promise<boolean> => (await kept(GUEST_CACHE, scope + MANIFEST)) !== undefined;
  event.waitUntil(keepGuest().then(isKept, isKept).then((ready) => event.ports[0]?.postMessage(ready)));
});
