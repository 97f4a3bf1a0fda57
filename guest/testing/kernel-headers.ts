// What building a module for Debian's cloud kernel needs, on a disk that is kept in the cache.

import { readFile } from "node:fs/promises";
import { MiB } from "../../src/base/size.ts";
import { writeExt4 } from "../../src/guests/image/ext4.ts";
import { packageData } from "../../src/guests/kernels/deb.ts";
import { Archive } from "../apt/archive.ts";
import { readAptConfig } from "../apt/config.ts";
import { Cache, cacheFolder } from "../cache.ts";
import { writeQcow2 } from "../image/qcow2.ts";
import { readTar } from "../image/tar.ts";
import { FileTree } from "../image/tree.ts";

const NEWEST = "linux-headers-cloud-amd64";
const TIME = 1_700_000_000;

/** The path of a qcow2 image of ext4. Do not write to it. */
export function kernelHeaders(): Promise<string> {
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
  return archive.cache.entry("kernel-headers", NEWEST, async (partial) => {
    const [find, tree, wanted] = [await archive.readIndex(), new FileTree(TIME), new Set([NEWEST])];
    for (const name of wanted) {
      const found = find(name);
      await readTar([Buffer.from(await packageData(await readFile(await archive.fetch(found)), name))], tree);
      for (const needed of found.depends) if (/^linux-(headers|kbuild)-/.test(needed)) wanted.add(needed);
    }
    await writeQcow2(writeExt4(tree, 512 * MiB, "headers"), partial);
  });
}
