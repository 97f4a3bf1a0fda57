import { host } from "#host";
import { levelsOf } from "../src/disk/disk.ts";
import type { DiskWithFiles } from "../src/index.ts";

/** The disks that some files make up: one for each that is not the parent of another. */
export async function disksOf(files: readonly File[]): Promise<(File | DiskWithFiles)[]> {
  if (files.length < 2) return [...files];
  const { openImage } = await import("../src/disk/formats/image.ts");
  const parents = new Map<File, File[]>();
  for (const file of files) {
    // One that cannot be read stays a disk, so that its error is shown when it is used.
    const image = await openImage({ file, given: { files } }, host.openFile).catch(() => undefined);
    const names = image ? levelsOf(image).map(({ level }) => level.name) : [];
    parents.set(file, files.filter((other) => other !== file && names.includes(other.name, 1)));
  }
  const taken = [...parents.values()].flat();
  return files
    .filter((file) => !taken.includes(file))
    .map((file) => (parents.get(file)!.length > 0 ? { disk: file, files: parents.get(file) } : file));
}
