import { Pacer } from "../../../base/pacer.ts";
import { isDirectory } from "../../../volume/linux.ts";
import type { Path, Stat } from "../../../volume/store.ts";
import type { Volume } from "../../../volume/volume.ts";
import type { NamedStat } from "../../../volume/whole-files.ts";

/** A search needs a limit, because the guest waits for it, and the file may have been deleted. */
const MAX_SEARCHED_ENTRIES = 200_000;
const MAX_LISTINGS = 8;

export interface SearchResult {
  readonly path?: Path;
  /** How many entries were looked at. */
  readonly entries: number;
}

/** A listing can miss a file that is renamed meanwhile, so the directory is listed again if it has changed. */
async function listUntilStill(volume: Volume, directory: Path, matches: (stat: Stat) => boolean): Promise<NamedStat[]> {
  let before = await volume.lstat(directory);
  for (let listings = 1; ; listings++) {
    const entries = await volume.readdir(directory);
    if (listings === MAX_LISTINGS || entries.some(matches)) return entries;
    const after = await volume.lstat(directory);
    if (after.ctimeNs === before.ctimeNs) return entries;
    before = after;
  }
}

/** Looks for a file that the host has moved away from the directory `near`: under that first, then under each directory above it. */
export async function search(volume: Volume, near: Path, matches: (stat: Stat) => boolean): Promise<SearchResult> {
  const pacer = new Pacer();
  const visited = new Set<string>();
  let entries = 0;
  for (let depth = near.length; depth >= 0; depth--) {
    const directories = [near.slice(0, depth)];
    for (const directory of directories) {
      if (visited.has(directory.join("/"))) continue;
      visited.add(directory.join("/"));
      const listing = directory === directories[0] ? listUntilStill(volume, directory, matches) : volume.readdir(directory);
      for (const entry of await listing.catch(() => [])) {
        if (matches(entry)) return { path: [...directory, entry.name], entries };
        if (isDirectory(entry)) directories.push([...directory, entry.name]);
        entries++;
      }
      if (entries > MAX_SEARCHED_ENTRIES) return { entries };
      await pacer.pace();
    }
  }
  return { entries };
}
