import { FileCache } from "../src/host/builds/node-cache.ts";
import { releasedBuildIn } from "./first-release.ts";

export { cacheFolder, sha256 } from "../src/host/builds/node-cache.ts";

/** The builder's cache, which never drops a guest that the first release built. */
export class Cache extends FileCache {
  protected override async mustKeep(path: string): Promise<boolean> {
    return (await releasedBuildIn(path)) !== undefined;
  }
}
