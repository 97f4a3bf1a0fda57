// O_TMPFILE: a file that has no name until it is complete. Neither Node nor a browser can give a name to a file that has none, so
// linking such a file copies it, and the guest's handles move to the copy.
import { Pacer } from "../../../base/pacer.ts";
import { MiB } from "../../../base/size.ts";
import { constants, PERMISSIONS } from "../../../volume/linux.ts";
import type { OpenFile } from "../../../volume/open-file.ts";
import { type Path, temporaryPath } from "../../../volume/store.ts";
import type { CreateOptions } from "../../../volume/attributes.ts";
import type { Volume } from "../../../volume/volume.ts";
import { writeAll } from "../../../volume/whole-files.ts";

const { O_RDWR, O_CREAT, O_EXCL, RENAME_NOREPLACE } = constants;

/** Makes a file under a temporary name, which `finish` has to remove or change. */
async function create(
  volume: Volume,
  directory: Path,
  options: CreateOptions,
  finish: (file: OpenFile, path: Path) => Promise<void>,
): Promise<OpenFile> {
  const path = temporaryPath(directory);
  const file = await volume.open(path, O_RDWR | O_CREAT | O_EXCL, options);
  try {
    await finish(file, path);
    return file;
  } catch (error) {
    await file.close().catch(() => undefined);
    await volume.unlink(path).catch(() => undefined);
    throw error;
  }
}

export function createNameless(volume: Volume, directory: Path, options: CreateOptions): Promise<OpenFile> {
  return create(volume, directory, options, (_, path) => volume.unlink(path));
}

/** The copy appears at `path` whole or not at all. Blocks of zeros become holes. */
export function copyToName(volume: Volume, source: OpenFile, path: Path, durably: boolean): Promise<OpenFile> {
  return create(volume, path.slice(0, -1), { mode: 0o600 }, async (copy, temporary) => {
    const { size, mode, uid, gid, atimeNs, mtimeNs } = await source.stat();
    const buffer = new Uint8Array(Math.min(size, MiB));
    const pacer = new Pacer();
    for (let at = 0; at < size; at += buffer.length) {
      const bytes = buffer.subarray(0, await source.read(buffer, at));
      if (bytes.some((byte) => byte !== 0)) await writeAll(copy, bytes, at);
      await pacer.pace();
    }
    await copy.setAttributes({ size, mode: mode & PERMISSIONS, uid, gid });
    for (const name of await source.listXattrs()) await copy.setXattr(name, await source.getXattr(name));
    await copy.setAttributes({ atime: atimeNs, mtime: mtimeNs });
    await (durably ? copy.fsync() : copy.flush());
    await volume.rename(temporary, path, RENAME_NOREPLACE);
  });
}
