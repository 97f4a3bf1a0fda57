import { host } from "#host";
import { levelsOf } from "../src/disk/disk.ts";
import type { DiskWithFiles } from "../src/index.ts";

/** Groups image files into disks. Each file that is not the parent of another becomes one disk. */
export async function disksOf(files: readonly File[]): Promise<(File | DiskWithFiles)[]> {
  if (files.length < 2) return [...files];
  const { openImage } = await import("../src/disk/formats/image.ts");
  const parents = new Map<File, File[]>();
  for (const file of files) {
    // An unreadable file is treated as a disk, so that its error is shown when the disk is used.
    const image = await openImage({ file, given: { files } }, host.openFile).catch(() => undefined);
    const names = image ? levelsOf(image).map(({ level }) => level.name) : [];
    parents.set(
      file,
      files.filter((other) => other !== file && names.includes(other.name, 1)),
    );
  }
  const taken = [...parents.values()].flat();
  return files
    .filter((file) => !taken.includes(file))
    .map((file) => (parents.get(file)!.length > 0 ? { disk: file, files: parents.get(file) } : file));
}
