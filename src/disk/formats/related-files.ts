// An image is untrusted, and could name any file as its parent. So only the last component of the name counts.

import { urlsBeside } from "../../base/url.ts";
import { blobName } from "../sources.ts";
import { type ImageFile, isUrl } from "../spec.ts";

/** The last component of a POSIX or a Windows path. */
function lastComponent(path: string): string {
  return path.split(/[\\/]/).at(-1)!.replace(/^[a-z]:/i, "");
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

function beside(location: string, name: string): string[] {
  if (isUrl(location)) return urlsBeside(location, encodeURIComponent(name));
  return [location.slice(0, location.length - lastComponent(location).length) + name];
}

/** The names to look for, given the paths that an image stores. */
export function relatedNames(paths: readonly string[]): string[] {
  return [...new Set(paths.map(lastComponent))].filter((name) => !/^\.{0,2}$|\0/.test(name));
}

/** Where the user has said that parents may be: before, and after, the child's own folder. */
export interface GivenFiles {
  readonly files?: readonly ImageFile[];
  readonly neighbours?: readonly ImageFile[];
}

/** The files that may be the one that `child` names, best first. */
export function candidates(child: ImageFile, names: readonly string[], given: GivenFiles = {}): ImageFile[] {
  // Windows ignores case, so the name that it stored may be spelled unlike the file's.
  const wanted = names.map((name) => name.toLowerCase());
  const named = (files: readonly ImageFile[] = []): ImageFile[] =>
    files.filter((file) => file !== child && wanted.includes(fileName(file)?.toLowerCase() ?? ""));
  const siblings = typeof child === "string" ? names.flatMap((name) => beside(child, name)) : [];
  return [...new Set([...named(given.files), ...siblings, ...named(given.neighbours)])];
}
