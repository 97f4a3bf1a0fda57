import { Pacer } from "../../base/pacer.ts";
import { isDirectory } from "../../volume/linux.ts";
import type { Path, Stat } from "../../volume/store.ts";
import type { Volume } from "../../volume/volume.ts";

/** The guest waits meanwhile, and a search for a file that has been deleted finds nothing however long it takes. */
const MAX_SEARCHED_ENTRIES = 200_000;

/** Looks for a file that the host has moved away from the directory `near`: under that first, then under each directory above it. */
export async function search(volume: Volume, near: Path, matches: (stat: Stat) => boolean): Promise<Path | undefined> {
  const pacer = new Pacer();
  const visited = new Set<string>();
  let entries = 0;
  for (let depth = near.length; depth >= 0; depth--) {
    const directories = [near.slice(0, depth)];
    for (const directory of directories) {
      if (visited.has(directory.join("/"))) continue;
      visited.add(directory.join("/"));
      for (const entry of await volume.readdir(directory).catch(() => [])) {
        if (matches(entry)) return [...directory, entry.name];
        if (isDirectory(entry)) directories.push([...directory, entry.name]);
        entries++;
      }
      if (entries > MAX_SEARCHED_ENTRIES) return undefined;
      await pacer.pace();
    }
  }
  return undefined;
}
