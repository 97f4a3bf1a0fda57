// What a host's file cannot hold, or must not: owners, set-id bits, device numbers, attributes and exact times.
//
// Each file that differs from the host's has one small record, kept outside the shared folder under the file's
// inode number and time of birth. So it follows the file through renames and links, whoever makes them.
import { randomUUID } from "node:crypto";
import { type BigIntStats, existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { open } from "node:fs/promises";
import { homedir } from "node:os";
import { join } from "node:path";
import * as z from "zod";
import { isDirectory, isSymlink, VolumeError } from "../../volume/linux.ts";
import type { Changes, Defaults, Stat, Xattrs } from "../../volume/store.ts";
import { flushFolder } from "../node-file.ts";

const VERSION = 1;

/** A value to show for as long as the host's stays what it was. A change on the host then wins. */
const Override = z.object({ host: z.string().regex(/^-?\d+$/), shown: z.string().regex(/^-?\d+$/) });
const OVERRIDDEN = ["mode", "atimeNs", "mtimeNs"] as const;

const FileRecord = z.object({
  version: z.literal(VERSION),
  uid: z.uint32().optional(),
  gid: z.uint32().optional(),
  rdev: z.uint32().optional(),
  mode: Override.optional(),
  atimeNs: Override.optional(),
  mtimeNs: Override.optional(),
  /** Values are in base64. */
  xattrs: z.array(z.tuple([z.string(), z.string()])).optional(),
});
type FileRecord = z.infer<typeof FileRecord>;

const EMPTY: FileRecord = { version: VERSION };

export function metadataFolder(env: NodeJS.ProcessEnv = process.env): string {
  return join(env.XDG_STATE_HOME || join(homedir(), ".local", "state"), "tabvisor", "metadata");
}

export class Metadata {
  readonly #folder: string;
  readonly #defaults: Defaults;
  readonly #rootDevice: bigint;

  constructor(folder: string, defaults: Defaults, rootDevice: bigint) {
    this.#folder = folder;
    this.#defaults = defaults;
    this.#rootDevice = rootDevice;
  }

  /** The file as a guest is to see it. */
  stat(host: BigIntStats): Stat {
    const record = this.#read(host);
    const shown = (field: (typeof OVERRIDDEN)[number]): bigint =>
      record[field] && BigInt(record[field].host) === host[field] ? BigInt(record[field].shown) : this.#plain(host, field);
    return {
      // Another file system may be mounted inside the folder, with the same numbers.
      id: host.dev === this.#rootDevice ? host.ino : BigInt.asUintN(64, host.ino ^ (host.dev << 44n)),
      mode: Number(shown("mode")),
      links: Number(host.nlink),
      uid: record.uid ?? this.#defaults.uid,
      gid: record.gid ?? this.#defaults.gid,
      rdev: record.rdev ?? Number(BigInt.asUintN(32, host.rdev)),
      size: Number(host.size),
      blocks: Number(host.blocks),
      atimeNs: shown("atimeNs"),
      mtimeNs: shown("mtimeNs"),
      ctimeNs: host.ctimeNs,
      birthtimeNs: host.birthtimeNs,
    };
  }

  xattrs(host: BigIntStats): Xattrs {
    return new Map(this.#read(host).xattrs?.map(([name, value]) => [name, Buffer.from(value, "base64")]));
  }

  /** Notes whatever part of `changes` the host's file, already changed as far as it can be, does not show. */
  update(host: BigIntStats, changes: Changes & { rdev?: number }, isNew = false): void {
    const old = isNew ? EMPTY : this.#read(host);
    const record = { ...old };
    for (const field of ["uid", "gid"] as const) {
      if (changes[field] !== undefined) record[field] = changes[field] === this.#defaults[field] ? undefined : changes[field];
    }
    for (const field of OVERRIDDEN) {
      const wanted = changes[field];
      if (wanted === undefined) continue;
      record[field] = BigInt(wanted) === this.#plain(host, field) ? undefined : { host: `${host[field]}`, shown: `${wanted}` };
    }
    record.rdev = changes.rdev || old.rdev;
    if (changes.xattrs) {
      const pairs = [...changes.xattrs].map(([name, value]): [string, string] => [name, Buffer.from(value).toString("base64")]);
      record.xattrs = pairs.length > 0 ? pairs : undefined;
    }
    const text = JSON.stringify(record);
    if (text === JSON.stringify(EMPTY)) this.remove(host);
    else if (text !== JSON.stringify(old)) this.#write(this.#pathOf(host), text);
  }

  /** Makes a file's record, if it has one, outlast a power cut. */
  async flush(host: BigIntStats): Promise<void> {
    const path = this.#pathOf(host);
    if (!existsSync(path)) return;
    const record = await open(path, "r+");
    await record.sync().finally(() => record.close());
    await flushFolder(this.#folder);
  }

  remove(host: BigIntStats): void {
    const path = this.#pathOf(host);
    if (existsSync(path)) rmSync(path, { force: true });
  }

  #plain(host: BigIntStats, field: (typeof OVERRIDDEN)[number]): bigint {
    if (field !== "mode") return host[field];
    const file = { mode: Number(host.mode) };
    const mask = isSymlink(file) ? 0 : isDirectory(file) ? this.#defaults.directoryMask : this.#defaults.fileMask;
    return BigInt(file.mode & ~mask);
  }

  /** A device's number can change when the host restarts, so it is used only where files have no time of birth. */
  #pathOf({ ino, birthtimeNs, dev }: BigIntStats): string {
    return `${this.#folder}/${ino}-${birthtimeNs || dev}.json`;
  }

  #read(host: BigIntStats): FileRecord {
    const path = this.#pathOf(host);
    if (!existsSync(path)) return EMPTY;
    const text = readFileSync(path, "utf8");
    // This is what a crash of the host can leave of a new file.
    if (text === "") return EMPTY;
    try {
      return FileRecord.parse(JSON.parse(text));
    } catch (error) {
      throw new VolumeError("EIO", `${path} is damaged, or from a newer version`, { cause: error });
    }
  }

  #write(path: string, text: string): void {
    const partial = `${path}.${randomUUID()}`;
    mkdirSync(this.#folder, { recursive: true, mode: 0o700 });
    try {
      writeFileSync(partial, text);
      renameSync(partial, path);
    } catch (error) {
      rmSync(partial, { force: true });
      throw error;
    }
  }
}
