// What a host's file cannot hold, or must not: owners, set-id bits, device numbers, attributes and exact times.
// Each file that the guest is to see differently from the host has one small record.
import type { BigIntStats } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { isDirectory, isSymlink } from "../../volume/linux.ts";
import type { Changes, Defaults, Stat, Xattrs } from "../../volume/store.ts";
import { hasBirthTime, type HeldSince } from "./node-identity.ts";
import { type FileRecord, type Found, Records } from "./node-records.ts";

const OVERRIDDEN = ["mode", "atimeNs", "mtimeNs"] as const;

/** A host's file whose attributes can be read again after a change. */
export interface Watched {
  stat(): BigIntStats;
  heldSince?: HeldSince;
}

export function metadataFolder(env: NodeJS.ProcessEnv = process.env): string {
  return join(env.XDG_STATE_HOME || join(homedir(), ".local", "state"), "tabvisor", "metadata");
}

export class Metadata {
  readonly #records: Records;
  readonly #defaults: Defaults;
  readonly #rootDevice: bigint;
  readonly #hasBirthTimes: boolean;

  constructor(folder: string, defaults: Defaults, rootDevice: bigint, hasBirthTimes: boolean) {
    this.#records = new Records(folder);
    this.#defaults = defaults;
    this.#rootDevice = rootDevice;
    this.#hasBirthTimes = hasBirthTimes;
  }

  /** The file as a guest is to see it. */
  stat(host: BigIntStats, heldSince?: HeldSince): Stat {
    const record = this.#records.find(host, heldSince)?.record ?? {};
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
      birthtimeNs: this.#hasBirthTimes ? host.birthtimeNs : 0n,
    };
  }

  xattrs(file: Watched): Xattrs {
    const pairs = this.#records.find(file.stat(), file.heldSince)?.record.xattrs;
    return new Map(pairs?.map(([name, value]) => [name, Buffer.from(value, "base64")]));
  }

  /** Records whatever part of `inode` the new host file cannot show. Returns whether the file needed a record. */
  create(host: BigIntStats, inode: Changes & { rdev?: number }): boolean {
    return this.#store(this.#records.find(host), {}, host, inode);
  }

  /** `apply` changes the host's file as far as it can, and the record takes the rest. Returns whether the file needs a record. */
  update(file: Watched, changes: Changes, apply: () => void): boolean {
    const found = this.#records.find(file.stat(), file.heldSince);
    try {
      apply();
    } catch (error) {
      if (found) this.#records.replace(found, file.stat(), found.record);
      throw error;
    }
    return this.#store(found, found?.record ?? {}, file.stat(), changes);
  }

  /** Runs `change`, which moves a file's times. A file that is recognised only by those times keeps its record all the same. */
  follow<Result>(host: BigIntStats, after: Watched, change: () => Result): Result {
    const found = hasBirthTime(host) ? undefined : this.#records.find(host, after.heldSince);
    const result = change();
    if (found) this.#records.replace(found, after.stat(), found.record);
    return result;
  }

  remove(host: BigIntStats, heldSince?: HeldSince): void {
    const found = this.#records.find(host, heldSince);
    if (found) this.#records.replace(found, host, undefined);
  }

  /** Makes every record outlast a power cut. */
  sync(): Promise<void> {
    return this.#records.sync();
  }

  #store(found: Found | undefined, old: FileRecord, host: BigIntStats, changes: Changes & { rdev?: number }): boolean {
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
    const isNeeded = Object.values(record).some((value) => value !== undefined);
    if (found || isNeeded) this.#records.replace(found, host, isNeeded ? record : undefined);
    return isNeeded;
  }

  #plain(host: BigIntStats, field: (typeof OVERRIDDEN)[number]): bigint {
    if (field !== "mode") return host[field];
    const file = { mode: Number(host.mode) };
    const mask = isSymlink(file) ? 0 : isDirectory(file) ? this.#defaults.directoryMask : this.#defaults.fileMask;
    return BigInt(file.mode & ~mask);
  }
}
