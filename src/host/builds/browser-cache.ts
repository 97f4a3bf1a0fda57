// In a browser, builds lie in the origin's cache storage. The service worker has the site's present build in a cache of its
// own, and the builds that snapshots and kept roots depend on are retained in another. The service worker uses this file too.
import type { ImageFile } from "../../disk/spec.ts";
import { BUILD_PARTS, type BuildFile, buildId, type BuildManifest, type BuildPart, type StoredBuild } from "./builds.ts";

const RETAINED_CACHE = "tabvisor retained guests";
/** The service workers' caches of guests have one such name for each site of the origin. */
const GUEST_CACHE = /^tabvisor .* guest$/;
const MANIFEST = "manifest.json";

function fileUrl({ file, sha256 }: BuildFile, manifestUrl: string): string {
  return new URL(`${file}?sha256=${sha256}`, manifestUrl).href;
}

async function buildsIn(cacheName: string): Promise<StoredBuild[]> {
  const cache = await caches.open(cacheName);
  const read = (url: string): Promise<Response | undefined> => cache.match(url, { ignoreVary: true });
  const manifests = (await cache.keys()).filter(({ url }) => url.endsWith(`/${MANIFEST}`));
  return Promise.all(
    manifests.map(async ({ url }) => ({
      manifest: (await (await read(url))?.json().catch(() => undefined)) as unknown,
      locate: async (file: BuildFile) => (await read(fileUrl(file, url)))?.blob(),
    })),
  );
}

export async function cachedBuilds(): Promise<StoredBuild[]> {
  const names = (await caches.keys()).filter((name) => name === RETAINED_CACHE || GUEST_CACHE.test(name));
  return (await Promise.all(names.map(buildsIn))).flat();
}

/** A file that is given by its URL is downloaded. Tabs take turns, so that no build is downloaded twice. */
export async function retainInCache(manifest: BuildManifest, files: Record<BuildPart, ImageFile>): Promise<void> {
  await navigator.locks.request(`${RETAINED_CACHE} ${buildId(manifest)}`, () => store(manifest, files));
}

/** The manifest is stored last, so a build that is listed is whole. */
async function store(manifest: BuildManifest, files: Record<BuildPart, ImageFile>): Promise<void> {
  const cache = await caches.open(RETAINED_CACHE);
  const url = `${location.origin}/tabvisor-retained/${buildId(manifest)}/${MANIFEST}`;
  if (await cache.match(url)) return;
  for (const part of BUILD_PARTS) {
    const [file, key] = [files[part], fileUrl(manifest[part], url)];
    await cache.put(key, new Response(typeof file === "string" ? (await fetch(file)).body : (file as BodyInit)));
    if ((await (await cache.match(key))?.blob())?.size === manifest[part].size) continue;
    await cache.delete(key);
    throw new Error(`its ${manifest[part].file} does not match its manifest`);
  }
  await cache.put(url, Response.json(manifest));
}

/**
 * Retains the first release's builds, whose manifests have no version. Its snapshots do not carry their guest, so a service worker's cache
 * may have the only copy. Nothing may replace that cache's content until this has resolved.
 */
export async function retainFirstRelease(): Promise<void> {
  for (const name of (await caches.keys()).filter((each) => GUEST_CACHE.test(each))) {
    for (const { manifest, locate } of await buildsIn(name)) {
      const build = manifest as (BuildManifest & { version?: number }) | undefined;
      if (!build || build.version !== undefined) continue;
      const [kernel, initrd, root] = await Promise.all(BUILD_PARTS.map((part) => locate(build[part])));
      if (kernel && initrd && root) await retainInCache(build, { kernel, initrd, root });
    }
  }
}
