// A new content is written under another name, and takes the file's own name only once it is whole.

import { renameSync, rmSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { inFolderOf, type Walked } from "./guest-links.ts";

/** A name may have 255 bytes, and a character takes up to four. */
const MAX_STEM = 48;

export class PartialFile {
  readonly target: Walked;
  readonly name: string;

  constructor(target: Walked) {
    this.target = target;
    this.name = `${[...basename(target.real)].slice(0, MAX_STEM).join("")}.${crypto.randomUUID().slice(0, 8)}.partial`;
  }

  get path(): string {
    return join(dirname(this.target.real), this.name);
  }

  /** A symlink that has taken the target's name meanwhile is replaced, and not followed. */
  putInPlace(): void {
    inFolderOf(this.target, (entry, name) => renameSync(entry(this.name), entry(name)));
  }

  remove(): void {
    try {
      inFolderOf(this.target, (entry) => rmSync(entry(this.name), { force: true }));
    } catch {
      // The failure is ignored: the file's folder has gone, and the caller has its own failure to report.
    }
  }
}
