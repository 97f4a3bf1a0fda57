import { accessSync, constants, fstatSync, readlinkSync, readSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { ConfigError } from "../base/errors.ts";
import { beginUse, isSameFile, statsOf } from "./file-uses.ts";
import { pathOfOpen } from "./folders/node-root.ts";
import { followPath, type Walked } from "./guest-links.ts";
import type { HeldFile } from "./host.ts";
import { type LockedFile, openLocked } from "./locked-file.ts";
import { flushFolder, systemReason } from "./node-file.ts";
import { PartialFile } from "./partial-file.ts";

const DELETED = "it was deleted or replaced while in use";

/** Each `replace` writes a new file, and locks it before renaming it into place. So readers need no lock. */
class NodeHeldFile implements HeldFile {
  readonly name: string;
  readonly content: Uint8Array;
  #file: LockedFile;
  #place: Walked;
  #endUse: (() => void) | undefined;
  #loss: Error | undefined;
  #closed = false;

  constructor(name: string, file: LockedFile, maxSize: number) {
    this.name = name;
    this.#file = file;
    this.#place = file.place;
    const buffer = new Uint8Array(maxSize);
    this.content = buffer.subarray(0, readSync(file.descriptor, buffer, 0, maxSize, 0));
  }

  async replace(bytes: Uint8Array): Promise<void> {
    let partial: PartialFile | undefined;
    let next: LockedFile | undefined;
    try {
      partial = new PartialFile(this.#find());
      next = await openLocked(partial.path, { role: "variables", writable: true, create: "new" });
      writeFileSync(next.descriptor, bytes);
      await next.flush();
      // Windows does not replace a file that is open.
      if (process.platform === "win32") await this.#file.close();
      partial.putInPlace();
    } catch (error) {
      await next?.close();
      partial?.remove();
      throw this.#lose(error);
    }
    const replaced = this.#file;
    this.#file = next;
    this.#place = partial.target;
    this.#endUse?.();
    this.#endUse = beginUse({ name: this.name, real: this.#place.real, role: "variables", stats: next.stats });
    await Promise.all([replaced.close(), flushFolder(dirname(this.#place.real))]);
  }

  checkKept(): void {
    if (!this.#closed && !this.#loss && fstatSync(this.#file.descriptor).nlink === 0) this.#lose(new Error(DELETED));
    if (this.#loss) throw this.#loss;
  }

  makePrivate(): void {
    this.#file.makePrivate();
  }

  async close(): Promise<void> {
    try {
      this.checkKept();
    } finally {
      this.#closed = true;
      this.#endUse?.();
      await this.#file.close();
    }
  }

  /** Where the file is now. Linux can tell the new name of a file that has been renamed. */
  #find(): Walked {
    const { descriptor, stats } = this.#file;
    const link = pathOfOpen(descriptor);
    const path = link ? readlinkSync(link) : this.#place.real;
    if (!isSameFile(stats, statsOf(path))) throw new Error(DELETED);
    return followPath(path);
  }

  #lose(cause: unknown): Error {
    const error = new Error(`cannot write ${this.name}: ${systemReason(cause)}`, { cause });
    this.#loss ??= error;
    return error;
  }
}

export async function holdNodeFile(name: string, maxSize: number): Promise<HeldFile> {
  let file: LockedFile | undefined;
  try {
    file = await openLocked(name, { role: "variables", writable: true, create: true });
    accessSync(dirname(file.place.real), constants.W_OK);
    const held = new NodeHeldFile(name, file, maxSize);
    return {
      name,
      content: held.content,
      replace: (bytes) => held.replace(bytes),
      checkKept: () => held.checkKept(),
      makePrivate: () => held.makePrivate(),
      close: () => held.close(),
    };
  } catch (error) {
    await file?.close();
    throw new ConfigError(`cannot open ${name} for writing: ${systemReason(error)}`, { cause: error });
  }
}
