import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { MiB } from "../../src/base/size.ts";
import type { Archive } from "../apt/archive.ts";

/** Writes a release of Debian from the builder's mirror to a tar file. `recipe` has mmdebstrap's options. */
export async function mmdebstrap(archive: Archive, release: string, recipe: readonly string[], tar: string): Promise<void> {
  const { url } = (await archive.suites())[0]!.mirror;
  const env = { ...process.env, [`${url.split(":")[0]}_proxy`]: archive.config.proxyFor(url) };
  console.error(`Installing Debian ${release} with mmdebstrap, which takes several minutes`);
  const args = ["--architectures=amd64", "--format=tar", ...recipe, release, tar, `deb ${url} ${release} main`];
  await promisify(execFile)("mmdebstrap", args, { env, maxBuffer: 64 * MiB });
}
