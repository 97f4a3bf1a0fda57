// Debian's NumPy, ffmpeg and OpenSSL, unpacked so that the same files run on this computer and in a guest. They are kept in the cache.

import { execFile } from "node:child_process";
import { createReadStream, readFileSync } from "node:fs";
import { mkdir } from "node:fs/promises";
import { promisify } from "node:util";
import { GiB, MiB } from "../../src/base/size.ts";
import { writeExt4 } from "../../src/guests/image/ext4.ts";
import { Archive, RELEASE } from "../apt/archive.ts";
import { readAptConfig } from "../apt/config.ts";
import { Cache, cacheFolder } from "../cache.ts";
import { writeQcow2 } from "../image/qcow2.ts";
import { readTar } from "../image/tar.ts";
import { FileTree } from "../image/tree.ts";
import { mmdebstrap } from "./mmdebstrap.ts";

const RECIPE = ["--variant=extract", "--include=python3-numpy,libopenblas0-serial,ffmpeg,openssl"];
const TIME = 1_700_000_000;

/** `sh run ROOT PROGRAM ARGUMENTS...` runs a program with the libraries that lie beside it, wherever they are. */
export const RUN_SCRIPT = `root=$1 program=$2 libraries=$1/usr/lib/x86_64-linux-gnu
shift 2
export PYTHONHOME=$root/usr PYTHONDONTWRITEBYTECODE=1 OPENSSL_CONF=/dev/null
exec $libraries/ld-linux-x86-64.so.2 --library-path $libraries/openblas-serial:$libraries:$libraries/pulseaudio $root/usr/bin/$program "$@"`;

export interface VectorPrograms {
  /** The files, for this computer. */
  folder: string;
  /** The same files as a qcow2 image of ext4. Do not write to it. */
  image: string;
}

export async function vectorPrograms(): Promise<VectorPrograms> {
  const archive = new Archive(readAptConfig(), new Cache(cacheFolder()), console.error);
  const { cache } = archive;
  const tar = await cache.entry("vector-root", RECIPE.join(), (partial) => mmdebstrap(archive, RELEASE, RECIPE, partial));
  const key = readFileSync(import.meta.filename, "utf8");
  return {
    folder: await cache.entry("vector-folder", key, async (partial) => {
      await mkdir(partial);
      await promisify(execFile)("tar", ["-xf", tar, "-C", partial, "./usr"], { maxBuffer: 64 * MiB });
    }),
    image: await cache.entry("vector-image", key, async (partial) => {
      await writeQcow2(writeExt4(await readTar(createReadStream(tar), new FileTree(TIME)), 2 * GiB, "vectors"), partial);
    }),
  };
}
