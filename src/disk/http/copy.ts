// A URL that redirects may lead to any of several copies of its file. Each mirror makes up its own ETag, so tags that
// differ say that a file has changed only if they come from the same place.
import * as z from "zod";
import { crc32c } from "../crc32c.ts";

const MIRROR_STAMP = "mirror: ";

/** Where a reply came from, and which version of the file that place had. */
const Copy = z.object({
  /** The server and the path are kept as checksums, because even the path that a redirect leads to may be a secret. */
  server: z.number(),
  path: z.number(),
  tag: z.string().optional(),
  modified: z.string().optional(),
});
export type Copy = z.infer<typeof Copy>;

function checksum(text: string): number {
  return crc32c(new TextEncoder().encode(text));
}

export function copyOf(url: string, headers: Headers): Copy {
  const { origin, pathname } = new URL(url);
  return {
    server: checksum(origin),
    path: checksum(pathname),
    // Servers weaken or suffix the tag of a reply that they compress.
    tag: headers.get("ETag")?.replace(/^W\/|-(gzip|br|zstd)(?="$)/g, "") || undefined,
    modified: headers.get("Last-Modified") || undefined,
  };
}

export function isSamePlace(a: Copy, b: Copy): boolean {
  return a.server === b.server && a.path === b.path;
}

/** Whether both have the field, and with different values. */
function differIn(field: "tag" | "modified", a: Copy, b: Copy): boolean {
  return a[field] !== undefined && b[field] !== undefined && a[field] !== b[field];
}

/** Whether the headers of two replies from one place say that its file has changed. */
export function hasChanged(then: Copy, now: Copy): boolean {
  return differIn(then.tag && now.tag ? "tag" : "modified", then, now);
}

/** Whether another mirror may have the same version, to judge by its headers. Mirrors that are kept in step share a file's date. */
export function mayBeSameVersion(then: Copy, now: Copy): boolean {
  return !hasChanged(then, now) || (then.modified !== undefined && then.modified === now.modified);
}

/** What layers and snapshots record. See `ByteSource.stamp`. */
export function stampOf(copy: Copy, redirected: boolean): string | undefined {
  if (redirected) return MIRROR_STAMP + JSON.stringify(copy);
  return copy.tag ? `ETag: ${copy.tag}` : copy.modified && `Last-Modified: ${copy.modified}`;
}

/** Parses the stamp of a file behind a redirect. Returns undefined for any other stamp. */
export function copyInStamp(stamp: string | undefined): Copy | undefined {
  try {
    return stamp?.startsWith(MIRROR_STAMP) ? Copy.parse(JSON.parse(stamp.slice(MIRROR_STAMP.length))) : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Whether a redirector now leads to another version than the recorded one. The headers of another server prove nothing. On the
 * same server, another path with another tag and another date is a new release, as when "latest" has moved on.
 */
export function isAnotherVersion(then: Copy, now: Copy): boolean {
  return then.server === now.server && hasChanged(then, now) && (then.path === now.path || differIn("modified", then, now));
}

/** Parameters that are known to choose a file, and that no scheme of signing uses. */
const CHOOSING = /^(id|name|path|disk|image|file(_?id|_?name)?|version(_?id)?|rev(ision)?|ref|generation|snapshot)$/i;

/** See `ByteSource.choice`. */
export function choiceOf(url: string): string | undefined {
  const choosing = [...new URL(url).searchParams].filter(([name]) => CHOOSING.test(name));
  return choosing.length === 0 ? undefined : checksum(JSON.stringify(choosing.sort())).toString(16);
}
