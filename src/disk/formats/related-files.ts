// Where an image's parent, or its data file, may be.
//
// An image is untrusted, and could name any file. So its stored path is followed only to a file beside the image, or to one that the
// user has named. A file of the same name somewhere else is another file, unless an ID proves it right or the user says that it is.

import { ConfigError } from "../../base/errors.ts";
import { urlsBeside, withoutSecrets } from "../../base/url.ts";
import type { ByteSource } from "../byte-source.ts";
import { blobName } from "../sources.ts";
import { type ImageFile, isUrl } from "../spec.ts";

/** The last component of a POSIX or a Windows path. */
function lastComponent(path: string): string {
  return path
    .split(/[\\/]/)
    .at(-1)!
    .replace(/^[a-z]:/i, "");
}

export function fileName(file: ImageFile): string | undefined {
  if (typeof file !== "string") return ArrayBuffer.isView(file) ? undefined : blobName(file);
  if (!isUrl(file) || !URL.canParse(file)) return lastComponent(file);
  const name = lastComponent(new URL(file).pathname);
  try {
    return decodeURIComponent(name);
  } catch {
    return name;
  }
}

function folderOf(path: string): string {
  return path.slice(0, path.length - lastComponent(path).length);
}

export function beside(location: string, name: string): string[] {
  return isUrl(location) ? urlsBeside(location, encodeURIComponent(name)) : [folderOf(location) + name];
}

/** The files that the user has named. */
export interface GivenFiles {
  /** The files named for this disk, as with `,parent=`. */
  readonly files?: readonly ImageFile[];
  /** The images of the machine's other disks. */
  readonly neighbours?: readonly ImageFile[];
}

/** An image's reference to another file. */
export interface Reference {
  readonly role: "parent" | "data file";
  /** The file's paths as the image stores them, best first. */
  readonly paths: readonly string[];
  readonly from: ImageFile;
  readonly source: ByteSource;
}

/** The files that have the right name. Each list has the best first. */
export interface Candidates {
  /** Files that the user has named for this disk. */
  readonly given: readonly ImageFile[];
  /** Files beside the image, and the machine's other disks. */
  readonly nearby: readonly ImageFile[];
  /** The files in either list that the stored path leads to. */
  readonly meant: readonly ImageFile[];
}

/** The names to look for, given the paths that an image stores. */
export function relatedNames(paths: readonly string[]): string[] {
  return [...new Set(paths.map(lastComponent))].filter((name) => !/^\.{0,2}$|\0/.test(name));
}

export function isPlainName(path: string): boolean {
  return /^(\.[\\/])*[^\\/]*$/.test(path);
}

/** Where a stored path leads, as QEMU and Hyper-V follow it: a relative one starts at the folder of the image. */
function destination(from: ImageFile, stored: string): string {
  if (typeof from !== "string" || /^([\\/]|[a-z][\w+.-]*:)/i.test(stored)) return stored;
  const parts = stored.split(/[\\/]/);
  return isUrl(from) ? new URL(parts.map(encodeURIComponent).join("/"), from).href : folderOf(from) + parts.join("/");
}

/** Returns a form of a file's location that is the same for every spelling of it. */
async function placeOf(file: ImageFile, { source }: Reference): Promise<ImageFile> {
  if (typeof file !== "string") return file;
  if (isUrl(file)) return withoutSecrets(URL.canParse(file) ? new URL(file).href : file);
  // A UNC path is not resolved, because Windows would log in to the server that it names.
  return /^[\\/]{2}/.test(file) ? file : ((await source.realPathOf?.(file)) ?? file);
}

async function filterByPlace(files: readonly ImageFile[], reference: Reference, keep: (place: ImageFile) => boolean): Promise<ImageFile[]> {
  const places = await Promise.all(files.map((file) => placeOf(file, reference)));
  return files.filter((_, index) => keep(places[index]!));
}

/**
 * Lists the candidates for a reference. `chain` has the images that lead to the file, none of which can be it. Returns undefined if the
 * stored path leads to one of those.
 */
export async function candidates(
  reference: Reference,
  chain: readonly ImageFile[],
  known: GivenFiles = {},
): Promise<Candidates | undefined> {
  const { from, paths } = reference;
  const names = relatedNames(paths);
  // Windows ignores case, so the name that it stored may be spelled unlike the file's.
  const wanted = names.map((name) => name.toLowerCase());
  const named = (files: readonly ImageFile[] = []): ImageFile[] =>
    files.filter((file) => wanted.includes(fileName(file)?.toLowerCase() ?? ""));
  const children = await Promise.all(chain.map((file) => placeOf(file, reference)));
  const others = (files: ImageFile[]): Promise<ImageFile[]> =>
    filterByPlace([...new Set(files)], reference, (place) => !children.includes(place));
  const siblings = typeof from === "string" ? names.flatMap((name) => beside(from, name)) : [];
  const given = await others(named(known.files));
  const nearby = await others([...siblings, ...named(known.neighbours)]);

  const stored = paths[0]!;
  // Files that were handed over as content have no folders, and so are all beside each other.
  if (typeof from !== "string")
    return { given, nearby, meant: isPlainName(stored) ? nearby.filter((file) => typeof file !== "string") : [] };
  const target = await placeOf(isPlainName(stored) ? siblings[0]! : destination(from, stored), reference);
  if (given.length === 0 && nearby.length === 0 && children.includes(target)) return undefined;
  return { given, nearby, meant: await filterByPlace([...given, ...nearby], reference, (place) => place === target) };
}

/** The ending to add to a disk, which is safe to paste into a shell. */
export function parentOption(location: string): string {
  const shown = withoutSecrets(location).slice(0, 400);
  return `,parent=${/^[\w./:@%+=-]*$/.test(shown) ? shown : `'${shown.replaceAll("'", "'\\''")}'`}`;
}

/** `reason` is why a file beside the image, or a given one, could not be opened. */
export function notFound({ role, paths, from, source }: Reference, reason?: string): ConfigError {
  const stored = paths.find((path) => relatedNames([path]).length > 0)!;
  const subject = `the ${role} "${withoutSecrets(stored).slice(0, 400)}" of ${source.name}`;
  const cause = reason ? ` (${reason})` : "";
  if (typeof from !== "string") return new ConfigError(`${subject} is missing: give that file too${cause}`);
  if (isPlainName(stored))
    return new ConfigError(`${subject} is missing: put it beside that file, or add ,parent=PATH to the disk${cause}`);
  const location = destination(from, stored);
  const option = isUrl(from) && !isUrl(location) ? ",parent=URL" : parentOption(location);
  return new ConfigError(`${subject} is not beside it, and is opened only if you name it: add ${option} to the disk${cause}`);
}
