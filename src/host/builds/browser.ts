import { listOpfsBaseImages } from "../opfs.ts";
import { cachedBuilds, retainInCache } from "./browser-cache.ts";
import type { BuildStore, StoredBuild } from "./builds.ts";

async function fetchJson(url: URL): Promise<unknown> {
  const response = await fetch(url).catch(() => undefined);
  return response?.ok ? response.json().catch(() => undefined) : undefined;
}

async function servedBuild(manifestUrl: URL): Promise<StoredBuild> {
  return { manifest: await fetchJson(manifestUrl), locate: async ({ file }) => new URL(file, manifestUrl).href };
}

/** `tabvisor serve` lists the manifests of the builds that its computer has, and the owner of a static site can too. */
async function servedBuilds(guest: string): Promise<StoredBuild[]> {
  const index = new URL(`guest/${guest}/earlier.json`, location.href);
  const listed = await fetchJson(index);
  return Promise.all((Array.isArray(listed) ? listed : []).map((path) => servedBuild(new URL(String(path), index))));
}

export const buildStore: BuildStore = {
  folder: () => undefined,

  async list(guest, beside) {
    const given = beside !== undefined && URL.canParse("manifest.json", beside) ? [servedBuild(new URL("manifest.json", beside))] : [];
    // A private window may have no storage.
    return (await Promise.all([Promise.all(given), cachedBuilds().catch(() => []), servedBuilds(guest)])).flat();
  },

  retain: retainInCache,
  baseImages: () => listOpfsBaseImages().catch(() => []),
  // A browser need not retain an image. It is the user's own file or URL, or lies beside a layer until the user deletes that.
  retainImage: async () => undefined,
};
