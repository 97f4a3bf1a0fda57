// The snapshots and kept roots of the first release record only which root they lie on. So the builds that its builder made, whose
// manifests have no version, may be the only copies of what they need, and this builder must lose none of them.
import { readFile, stat } from "node:fs/promises";
import { join } from "node:path";
import { pathsIn, retainIn } from "../src/host/builds/node.ts";
import { retainedFolder } from "../src/host/builds/node-folders.ts";
import { GuestBuild } from "../src/guests/manifest.ts";

interface ReleasedBuild {
  folder: string;
  build: GuestBuild;
  /** When its root was written, in milliseconds. */
  time: number;
}

/** Nothing unless the folder has a whole build of the first release. */
export async function releasedBuildIn(folder: string): Promise<ReleasedBuild | undefined> {
  try {
    const build = GuestBuild.parse(JSON.parse(await readFile(join(folder, "manifest.json"), "utf8")));
    for (const { file, size } of [build.kernel, build.initrd, build.root]) {
      if ((await stat(join(folder, file))).size !== size) return undefined;
    }
    return build.version === undefined ? { folder, build, time: (await stat(join(folder, build.root.file))).mtimeMs } : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Retains the first release's builds that are in a guest's `cache` folder, which the user may delete, and in `output`, which is
 * about to be overwritten. If the user's data folder cannot be written, the cache takes the output's build.
 */
export async function retainReleasedBuilds(cache: string, output: string): Promise<void> {
  const found = await Promise.all([...(await pathsIn(cache)), output].map(releasedBuildIn));
  // A large root is accepted only if it is no newer than the one that was recorded, so the oldest copy is the one to keep.
  for (const { folder, build } of found.filter((each) => each !== undefined).sort((a, b) => a.time - b.time)) {
    const files = { kernel: join(folder, build.kernel.file), initrd: join(folder, build.initrd.file), root: join(folder, build.root.file) };
    await retainIn(retainedFolder(), build, files).catch(() => (folder === output ? retainIn(cache, build, files) : undefined));
  }
}
