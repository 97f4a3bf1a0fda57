import * as z from "zod";
import { isUrl, withoutSecrets } from "../base/url.ts";
import { copyInStamp, isAnotherVersion } from "./http/copy.ts";

/** Only the end of a longer name is recorded. */
export const MAX_RECORDED_NAME = 100;

/** The name that a disk in memory has as the base of a layer. */
export const EMPTY_DISK = "an empty disk";

export const Identity = z.array(
  z.object({
    /** The name is used only in messages, because a file may move. */
    name: z.string(),
    size: z.number(),
    /** A hash of a few places in the file. */
    sample: z.string(),
    /** A hash of the whole file. */
    whole: z.string().optional(),
    /** See `ByteSource.stamp`. It is compared when there is no hash of the whole file. */
    stamp: z.string().optional(),
    /** See `ByteSource`. */
    choice: z.string().optional(),
  }),
);

/** Plain data that names a disk's content: an entry for each file, from the top down. */
export type Identity = z.infer<typeof Identity>;

function splitStamp(stamp = ""): [kind: string, value: string] {
  const colon = stamp.indexOf(": ");
  return [stamp.slice(0, Math.max(colon, 0)), stamp.slice(colon + 2)];
}

/** A recorded name as it may be shown. Files of version 0.1.0 hold the end of a whole URL, which may be nothing but its query. */
export function recordedName({ name, stamp }: Pick<Identity[number], "name" | "stamp">): string {
  if (isUrl(name) || name.length < MAX_RECORDED_NAME || splitStamp(stamp)[0] === "modification time") return withoutSecrets(name);
  return "a file on a server";
}

/**
 * Says how a disk differs from the one that was recorded, or returns undefined if it is the same. Matching samples are enough where nothing
 * else can be compared, as between a URL and its download, unless `strict` is set.
 */
export function identityMismatch(recorded: Identity, actual: Identity, { strict = false } = {}): string | undefined {
  for (const [index, now] of actual.entries()) {
    const then = recorded[index];
    if (!then) break;
    const oldName = now.name === then.name ? now.name : recordedName(then);
    if (now.size !== then.size) return `${now.name} has ${now.size} bytes, and ${oldName} had ${then.size}`;
    const hashed = now.whole !== undefined && then.whole !== undefined;
    if (now.sample !== then.sample || (hashed && now.whole !== then.whole)) {
      return `the content of ${now.name} is not what ${now.name === oldName ? "it" : oldName} held`;
    }
    if (!hashed && then.choice !== undefined && now.name === then.name && now.choice !== then.choice) {
      return `the query of ${now.name} chooses another file than it did`;
    }
    const [copy, oldCopy] = [copyInStamp(now.stamp), copyInStamp(then.stamp)];
    if (copy && oldCopy) {
      if (!hashed && isAnotherVersion(oldCopy, copy)) return `${now.name} leads to another version of the file than it did`;
      continue;
    }
    const [kind, value] = splitStamp(now.stamp);
    const [oldKind, oldValue] = splitStamp(then.stamp);
    if (strict && !hashed && (now.whole !== undefined || kind !== oldKind)) return `nothing shows that ${now.name} is the same file`;
    if (!hashed && kind === oldKind && value !== oldValue) {
      return `the ${kind} of ${now.name} is ${value}, and was ${oldValue}`;
    }
  }
  if (actual.length === recorded.length) return undefined;
  return `it is made of ${actual.length} files, and was made of ${recorded.length}`;
}
