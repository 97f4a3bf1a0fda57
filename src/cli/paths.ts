// Moves relative paths to another folder: that of a configuration file, or that of the caller of `tabvisor ctl`.
import { isAbsolute, sep } from "node:path";
import { ConfigError } from "../base/errors.ts";
import { type DiskSource, type ImageFile, parseDisk } from "../disk/spec.ts";
import { spellDisk } from "../disk/spell.ts";

/** A ".." is kept, since only the system knows where it leads after a symlink. URLs and absolute paths stay as they are. */
export function pathFrom(folder: string, path: string): string {
  if (path === "" || isAbsolute(path) || /^(https?|file):\/\//i.test(path)) return path;
  return (folder.endsWith(sep) ? folder : folder + sep) + path.replace(/^\.\/+/, "");
}

/** Spells a disk again, with each of its paths changed by `move`. */
export function diskFrom(text: string, move: (path: string) => string): string {
  const moveFile = (file: ImageFile): string => move(file as string);
  const moveSource = (source: DiskSource): DiskSource => {
    if (source.kind === "mem") return source;
    if (source.kind === "image") return { ...source, file: moveFile(source.file) };
    if (source.kind === "memdiff") return { ...source, base: moveSource(source.base) };
    const name = move(source.name);
    if (name.includes(":", "C:".length)) throw new ConfigError(`the path of the layer ${name} has a colon, which would end its name`);
    return { ...source, name, base: moveSource(source.base) };
  };
  const { source, files, ...rest } = parseDisk(text);
  return spellDisk({ ...rest, source: moveSource(source), files: files?.map(moveFile) });
}
