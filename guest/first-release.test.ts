import { existsSync, readdirSync, utimesSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { join } from "node:path";
import { expect, test, vi } from "vitest";
import { writeStandIn } from "../test/support/installation.ts";
import { Cache } from "./cache.ts";
import { releasedBuildIn, retainReleasedBuilds } from "./first-release.ts";
import { scratchFolder } from "./testing/mirror.ts";

async function releasesIn(folder: string) {
  const found = await Promise.all(readdirSync(folder).map((name) => releasedBuildIn(join(folder, name))));
  return found.map((each) => each?.build.kernelRelease).sort();
}

test("the cache prunes today's builds of a guest, and never the first release's", async () => {
  const cache = new Cache(scratchFolder());
  for (const [label, released] of [
    ["old", true],
    ["new", false],
  ] as const) {
    writeStandIn(join(cache.folder, "default", label), { label, released });
    utimesSync(join(cache.folder, "default", label), 1, 1);
  }
  for (const key of "abc") await cache.entry("default", key, (path) => writeFile(path, key));
  expect(["old", "new"].filter((label) => existsSync(join(cache.folder, "default", label)))).toEqual(["old"]);
});

test("the first release's builds are retained from the cache and from the output, or else the cache takes the output's", async () => {
  const [data, cache, output] = [scratchFolder(), scratchFolder(), scratchFolder()];
  writeStandIn(join(cache, "a"), { label: "cached", released: true });
  writeStandIn(join(cache, "b"), { label: "today" });
  writeStandIn(output, { label: "installed", released: true });
  vi.stubEnv("XDG_DATA_HOME", data);
  await retainReleasedBuilds(cache, output);
  expect(await releasesIn(join(data, "tabvisor/guests"))).toEqual(["1.0-cached", "1.0-installed"]);

  vi.stubEnv("XDG_DATA_HOME", join(output, "vmlinuz"));
  await retainReleasedBuilds(cache, output);
  expect(await releasesIn(cache)).toEqual(["1.0-cached", "1.0-installed", undefined]);
});
