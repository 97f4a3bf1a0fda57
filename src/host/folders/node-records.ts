// The files that hold the metadata of shared files. They are kept outside the shared folder and named after the inode number, so a
// record follows its file through renames and links, whoever makes them.
//
// Version 2 is INODE.json, a list with one record for each file that has been seen with that number on any file system.
// Version 1 is INODE-BIRTHTIME.json, a single record. It is read as it stands, and moves into the list when it next changes.
import { randomUUID } from "node:crypto";
import fs, { type BigIntStats } from "node:fs";
import { dirname } from "node:path";
import * as z from "zod";
import { VolumeError } from "../../volume/linux.ts";
import { Decimal, hasBirthTime, type HeldSince, isOutdated, isSameFile, Sighting, sightingOf } from "./node-identity.ts";
import { syncPaths } from "./node-sync.ts";

/** The guest sees `shown` for as long as the host's value stays `host`. If the host changes its value, that wins. */
const Override = z.object({ host: Decimal, shown: Decimal });

const FileRecord = z.object({
  uid: z.uint32().optional(),
  gid: z.uint32().optional(),
  rdev: z.uint32().optional(),
  mode: Override.optional(),
  atimeNs: Override.optional(),
  mtimeNs: Override.optional(),
  /** Values are in base64. */
  xattrs: z.array(z.tuple([z.string(), z.string()])).optional(),
});
export type FileRecord = z.infer<typeof FileRecord>;

const Version1 = FileRecord.extend({ version: z.literal(1) });
const Version2 = z.object({ version: z.literal(2), files: z.array(z.object({ seen: Sighting, record: FileRecord })) });

/** This many other records with the same device and inode are kept. They are of deleted files, unless removable drives share a number. */
const KEPT_NAMESAKES = 3;

export interface Found {
  readonly record: FileRecord;
  /** A record of version 1 has its own path instead of a sighting. */
  readonly seen?: Sighting;
  readonly oldPath?: string;
}

function readJson<Value>(path: string, schema: z.ZodType<Value>): Value | undefined {
  if (!fs.existsSync(path)) return undefined;
  const text = fs.readFileSync(path, "utf8");
  // A crash of the host can leave a new file empty.
  if (text === "") return undefined;
  try {
    return schema.parse(JSON.parse(text));
  } catch (error) {
    throw new VolumeError("EIO", `${path} is damaged, or from a newer version`, { cause: error });
  }
}

export class Records {
  readonly #folder: string;
  #unsynced = new Set<string>();

  constructor(folder: string) {
    this.#folder = folder;
  }

  find(host: BigIntStats, heldSince?: HeldSince): Found | undefined {
    const oldPath = `${this.#folder}/${host.ino}-${host.birthtimeNs || host.dev}.json`;
    const old = readJson(oldPath, Version1);
    const found: Found | undefined = old
      ? { record: FileRecord.parse(old), oldPath }
      : this.#list(host).findLast(({ seen }) => isSameFile(seen, host, heldSince));
    if (!found || (found.seen ? !isOutdated(found.seen, host) : hasBirthTime(host))) return found;
    try {
      return this.replace(found, host, found.record);
    } catch {
      // A failure to update the record is ignored, because looking at a file has to work on a full or read-only disk too.
      return found;
    }
  }

  /** Stores `record` for the file as it is now, in place of what `find` gave for it. Without a record, it only removes that. */
  replace(old: Found | undefined, host: BigIntStats, record: FileRecord | undefined): Found | undefined {
    const path = this.#pathOf(host);
    const added = record && { seen: sightingOf(host), record };
    const others = this.#list(host).filter(({ seen }) => JSON.stringify(seen) !== JSON.stringify(old?.seen) && !isSameFile(seen, host));
    const dead = others.filter(({ seen }) => seen.dev === `${host.dev}`).slice(0, -KEPT_NAMESAKES);
    const files = [...others.filter((other) => !dead.includes(other)), ...(added ? [added] : [])];
    if (files.length > 0) this.#write(path, JSON.stringify({ version: 2, files }), old?.oldPath !== undefined);
    else fs.rmSync(path, { force: true });
    if (old?.oldPath) fs.rmSync(old.oldPath, { force: true });
    if (files.length > 0) this.#unsynced.add(path);
    else this.#unsynced.delete(path);
    this.#unsynced.add(this.#folder);
    return added;
  }

  /** Makes every change so far outlast a power cut. */
  async sync(): Promise<void> {
    const paths = [...this.#unsynced];
    this.#unsynced = new Set();
    await syncPaths(this.#folder, paths);
  }

  #pathOf({ ino }: BigIntStats): string {
    return `${this.#folder}/${ino}.json`;
  }

  #list(host: BigIntStats): { seen: Sighting; record: FileRecord }[] {
    return readJson(this.#pathOf(host), Version2)?.files ?? [];
  }

  /** With `durably`, the text is on the disk on return, as it must be before its only other copy is removed. */
  #write(path: string, text: string, durably: boolean): void {
    const partial = `${path}.${randomUUID()}`;
    const firstMade = fs.mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
    for (let made = this.#folder; firstMade && made.length >= firstMade.length; made = dirname(made)) this.#unsynced.add(dirname(made));
    try {
      fs.writeFileSync(partial, text, { mode: 0o600, flush: durably });
      fs.renameSync(partial, path);
    } catch (error) {
      fs.rmSync(partial, { force: true });
      throw error;
    }
  }
}
