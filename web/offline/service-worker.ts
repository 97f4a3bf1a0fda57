// Keeps the site and the default guest for use offline, and adds the isolation headers for a host that cannot.
import { retainFirstRelease } from "../../src/host/builds/browser-cache.ts";
import { ISOLATION_HEADERS } from "../../src/host/isolation.ts";
import type { GuestManifest } from "../../src/guests/manifest.ts";

declare const self: ServiceWorkerGlobalScope;
/** The build fills these in. */
declare const SITE_FILES: readonly string[];
declare const SITE_VERSION: string;

/** How long to wait for a slow network before answering with the cached copy of a file. */
const PATIENCE_MS = 2000;

/** Few visitors need the disassembler, the readers of kernel packages or the licences, so each is stored only once it has been used. */
const ON_DEMAND = /^(assets\/(iced_x86|disassemble|own-kernel|zstddec-stream)|licenses\.md)/;

const { scope } = self.registration;
// Caches belong to the origin, on which there may be several sites.
const SITE_PREFIX = `tabvisor ${scope} site `;
const SITE_CACHE = SITE_PREFIX + SITE_VERSION;
const GUEST_CACHE = `tabvisor ${scope} guest`;
const GUEST = "guest/default/";
const MANIFEST = `${GUEST}manifest.json`;

/** The guest's files that are on their way into the cache. */
const storing = new Map<string, Promise<void>>();

function urlOf({ file, sha256 }: GuestManifest["kernel"]): string {
  return `${scope}${GUEST}${file}?sha256=${sha256}`;
}

function isolated(response: Response): Response {
  // Two kinds of response pass unchanged. A redirect has no readable headers, and its target comes through here in turn. A partial response
  // must keep its URL, which identifies the mirror that served it.
  if (response.status === 0 || response.status === 206) return response;
  const headers = new Headers(response.headers);
  for (const [name, value] of Object.entries(ISOLATION_HEADERS)) headers.set(name, value);
  return new Response(response.body, { status: response.status, statusText: response.statusText, headers });
}

async function kept(cacheName: string, url: string): Promise<Response | undefined> {
  return caches.match(url, { cacheName, ignoreVary: true }).catch(() => undefined);
}

async function freshOrKept(request: Request, copy: Response | undefined): Promise<Response> {
  if (!copy) return fetch(request);
  const fresh = fetch(request).then(
    (response) => (response.status >= 400 && response.status !== 401 ? copy : response),
    () => copy,
  );
  return Promise.race([fresh, new Promise<Response>((resolve) => setTimeout(resolve, PATIENCE_MS, copy))]);
}

async function guestFile(url: string): Promise<Response> {
  await storing.get(url);
  const copy = await kept(GUEST_CACHE, url);
  if (copy) return copy;
  const response = await fetch(url);
  if (response.status === 200) {
    const clone = response.clone();
    // The guest must still boot if the cache has no room for the file.
    const stored = caches
      .open(GUEST_CACHE)
      .then((cache) => cache.put(url, clone))
      .catch(() => undefined);
    storing.set(
      url,
      stored.then(() => void storing.delete(url)),
    );
  }
  return response;
}

/** Caches the guest. The manifest is stored last, so a cached manifest never names a boot file that the cache lacks. */
async function keepGuest(withTour: boolean): Promise<void> {
  await retainFirstRelease();
  const response = await fetch(scope + MANIFEST, { cache: "no-cache" });
  const { kernel, initrd, root, secureBoot } = (await response.clone().json()) as GuestManifest;
  const cache = await caches.open(GUEST_CACHE);
  const urls = [scope + MANIFEST];
  for (const entry of [kernel, initrd, root, ...(secureBoot ? [secureBoot.disk] : [])]) {
    const url = urlOf(entry);
    urls.push(url);
    if (entry === secureBoot?.disk && !withTour) continue;
    const arrived = (await (await guestFile(url)).blob()).size;
    await storing.get(url);
    if (arrived !== entry.size) await cache.delete(url, { ignoreVary: true });
    if (!(await kept(GUEST_CACHE, url))) throw new Error(`${entry.file} could not be kept`);
  }
  await cache.put(scope + MANIFEST, response);
  for (const request of await cache.keys()) if (!urls.includes(request.url)) await cache.delete(request);
}

async function isAllKept(): Promise<boolean> {
  const manifest = (await (await kept(GUEST_CACHE, scope + MANIFEST))?.json()) as GuestManifest | undefined;
  const disk = manifest?.secureBoot?.disk;
  return disk ? (await kept(GUEST_CACHE, urlOf(disk))) !== undefined : manifest !== undefined;
}

async function fetchAsset(request: Request, path: string): Promise<Response> {
  const response = await fetch(request);
  if (response.ok && ON_DEMAND.test(path)) await (await caches.open(SITE_CACHE)).put(request, response.clone()).catch(() => undefined);
  return response;
}

async function answer(request: Request): Promise<Response> {
  const { origin, pathname, searchParams } = new URL(request.url);
  const path = (origin + pathname).slice(scope.length) || "index.html";
  if (request.method !== "GET") return fetch(request);
  // A disk that asks for a range also accepts the whole file, so the cached copy will do.
  if (request.headers.has("Range")) return freshOrKept(request, await kept(SITE_CACHE, scope + path));
  if (path === MANIFEST) return freshOrKept(request, await kept(GUEST_CACHE, scope + path));
  if (path.startsWith(GUEST) && searchParams.has("sha256")) return guestFile(request.url);
  // An asset's name contains its hash. A page that was opened before an update may ask for an asset of the previous version.
  if (path.startsWith("assets/")) return (await caches.match(scope + path, { ignoreVary: true })) ?? fetchAsset(request, path);
  return freshOrKept(request, await kept(SITE_CACHE, scope + path));
}

async function install(): Promise<void> {
  const cache = await caches.open(SITE_CACHE);
  const request = (path: string): Request => new Request(scope + path, { cache: path.startsWith("assets/") ? "default" : "no-cache" });
  await cache.addAll(SITE_FILES.filter((path) => path !== "machine.json" && !ON_DEMAND.test(path)).map(request));
  // `tabvisor serve` gives its options only to a page that has its token.
  await cache.add(request("machine.json")).catch(() => undefined);
}

async function activate(): Promise<void> {
  const older = (await caches.keys()).filter((name) => name.startsWith(SITE_PREFIX) && name !== SITE_CACHE);
  for (const name of older.slice(0, -1)) await caches.delete(name);
}

self.addEventListener("install", (event) => event.waitUntil(install()));
self.addEventListener("activate", (event) => event.waitUntil(self.clients.claim().then(activate)));
self.addEventListener("fetch", (event) => {
  if (event.request.url.startsWith(scope)) event.respondWith(answer(event.request).then(isolated));
});
self.addEventListener("message", (event) => {
  if (event.data === "take over") return event.waitUntil(self.skipWaiting());
  // Once its guest has loaded, the page asks whether everything is cached. When the browser is offline, the files from an earlier visit
  // count.
  event.waitUntil(
    keepGuest(event.data === "all")
      .then(isAllKept, isAllKept)
      .then((ready) => event.ports[0]?.postMessage(ready)),
  );
});
