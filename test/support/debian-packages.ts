import { copyFileSync } from "node:fs";
import { basename, join } from "node:path";
import { Archive } from "../../guest/apt/archive.ts";
import { readAptConfig } from "../../guest/apt/config.ts";
import { readManifest } from "../../guest/builder.ts";
import { Cache, cacheFolder } from "../../guest/cache.ts";
import { ROOT } from "./command.ts";

/** Downloads a package into a folder, with all that it needs and the Debian guest lacks. */
export async function downloadForGuest(name: string, to: string) {
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
  const [find, { packages }] = [await archive.readIndex(), await readManifest(join(ROOT, "build/guest/debian"))];
  const wanted = new Set([name]);
  for (const each of wanted) {
    const found = find(each);
    copyFileSync(await archive.fetch(found), join(to, basename(found.filename)));
    for (const needed of found.depends) if (!packages.some((present) => present.name === needed)) wanted.add(needed);
  }
}
