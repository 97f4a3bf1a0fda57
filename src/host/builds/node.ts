// In Node, a build is a folder with a manifest, whether it is installed, in the builder's cache or retained.
import { constants, existsSync } from "node:fs";
import { chmod, copyFile, link, mkdir, open, readdir, readFile, rm, stat, utimes, writeFile } from "node:fs/promises";
import { dirname, join, resolve } from "node:path";
import { MiB } from "../../base/size.ts";
import { baseCopyOf } from "../../disk/layers/layer-format.ts";
import type { ImageFile } from "../../disk/spec.ts";
import { BUILD_PARTS, buildId, type BuildManifest, type BuildPart, type BuildStore, type StoredBuild } from "./builds.ts";
import { cacheFolders, retainedFolder, writeAtomically } from "./node-folders.ts";

const MANIFEST = "manifest.json";
/** A file of at least this size is linked. A smaller one is copied, which also guards it against writes to the original. */
const MIN_LINKED_SIZE = 64 * MiB;

/** The finished entries of a folder, which may be missing. */
export async function pathsIn(folder: string): Promise<string[]> {
  const names = await readdir(folder).catch(() => []);
  return names.filter((name) => !name.endsWith(".partial")).map((name) => resolve(folder, name));
}

async function readBuild(folder: string): Promise<StoredBuild[]> {
  try {
    const manifest: unknown = JSON.parse(await readFile(join(folder, MANIFEST), "utf8"));
    return [{ manifest, locate: async ({ file }) => join(folder, file) }];
  } catch {
    return [];
  }
}

async function writeDurably(path: string, content: Uint8Array | string): Promise<void> {
  await writeFile(path, content, { flush: true });
}

/** A copy keeps the time of its original, by which the first release identified a large file. */
async function keepFile(from: ImageFile, to: string): Promise<void> {
  if (typeof from !== "string") return writeDurably(to, from instanceof Blob ? new Uint8Array(await from.arrayBuffer()) : from);
  const { size, atime, mtimeMs } = await stat(from);
  if (
    size > MIN_LINKED_SIZE &&
    (await link(from, to).then(
      () => true,
      () => false,
    ))
  )
    return;
  await copyFile(from, to, constants.COPYFILE_FICLONE);
  // The original may be read-only, and flushing needs the right to write.
  await chmod(to, 0o644);
  await utimes(to, atime, Math.floor(mtimeMs) / 1000);
  const copy = await open(to, "r+");
  await copy.sync().finally(() => copy.close());
}

async function isWhole(folder: string, manifest: BuildManifest): Promise<boolean> {
  for (const part of BUILD_PARTS) {
    const { file, size } = manifest[part];
    if ((await stat(join(folder, file)).catch(() => undefined))?.size !== size) return false;
  }
  return existsSync(join(folder, MANIFEST));
}

/** Gives a build a folder of its own in `parent`, unless it has one there. */
export async function retainIn(parent: string, manifest: BuildManifest, files: Record<BuildPart, ImageFile>): Promise<void> {
  const folder = join(parent, buildId(manifest));
  if (await isWhole(folder, manifest)) return;
  await mkdir(parent, { recursive: true });
  await writeAtomically(folder, async (partial) => {
    await mkdir(partial);
    for (const part of BUILD_PARTS) await keepFile(files[part], join(partial, manifest[part].file));
    await writeDurably(join(partial, MANIFEST), `${JSON.stringify(manifest, null, 2)}\n`);
    if (!(await isWhole(partial, manifest))) throw new Error("its files do not match its manifest");
    if (!(await isWhole(folder, manifest))) await rm(folder, { recursive: true, force: true });
  });
}

export const buildStore: BuildStore = {
  folder: () => retainedFolder(),

  async list(guest, beside) {
    const entries = await Promise.all([retainedFolder(), ...cacheFolders().map((cache) => join(cache, guest))].map(pathsIn));
    const folders = [...(beside === undefined ? [] : [dirname(resolve(beside))]), ...entries.flat()];
    return (await Promise.all(folders.map(readBuild))).flat();
  },

  retain: (manifest, files) => retainIn(retainedFolder(), manifest, files),

  async baseImages(near) {
    const folders = new Set([...near.map((path) => dirname(resolve(path))), resolve("."), retainedFolder()]);
    return (await Promise.all(Array.from(folders, pathsIn))).flat().filter((path) => path.endsWith(baseCopyOf("")));
  },

  async retainImage(image, sha256) {
    const path = join(retainedFolder(), baseCopyOf(sha256));
    if (existsSync(path)) return;
    await mkdir(dirname(path), { recursive: true });
    await writeAtomically(path, (partial) => keepFile(image, partial));
  },
};
