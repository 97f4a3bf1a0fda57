// Tries, in the right order, the files that may be an image's parent or its data file.

import { ConfigError } from "../../base/errors.ts";
import type { ByteSource } from "../byte-source.ts";
import type { Disk } from "../disk.ts";
import type { ImageFile } from "../spec.ts";
import { damaged } from "./mapped-disk.ts";
import { type Candidates, candidates, type GivenFiles, isPlainName, notFound, type Reference, relatedNames } from "./related-files.ts";

/** A file has the name of a parent, but not its ID or its format. The search goes on to the next file. */
export class NotTheParent extends ConfigError {}

type Files = readonly ImageFile[];
type OpenSource = (file: ImageFile) => Promise<ByteSource>;
/** Checks and uses a file that has been opened. If it fails, it must close the file. */
type Accept<Result> = (file: ImageFile, source: ByteSource) => Promise<Result>;

export class RelatedSearch {
  readonly #reference: Reference;
  readonly #found: Candidates;
  /** The files that the user has named and that the stored path leads to. */
  readonly #exact: Files;
  readonly #open: OpenSource;

  /** `chain` has the files that lead to the one that is looked for. */
  static async start(reference: Reference, chain: Files, given: GivenFiles | undefined, open: OpenSource): Promise<RelatedSearch> {
    const { role, paths, source } = reference;
    if (relatedNames(paths).length === 0) throw damaged(source, `it does not name its ${role}`);
    const found = await candidates(reference, chain, given);
    if (!found) throw damaged(source, role === "parent" ? "its parents form a loop" : "it names an image as its data file");
    return new RelatedSearch(reference, found, open);
  }

  private constructor(reference: Reference, found: Candidates, open: OpenSource) {
    this.#reference = reference;
    this.#found = found;
    this.#exact = found.given.filter((file) => found.meant.includes(file));
    this.#open = open;
  }

  dataFile<Result>(accept: Accept<Result>): Promise<Result> {
    return this.#first([...this.#exact, ...this.#found.given, ...this.#found.meant], accept);
  }

  /** With `hasId`, `accept` can tell the parent from any other file. `tried` collects the files that the whole disk has opened. */
  async parent<Parent extends { disk: Disk }>(hasId: boolean, tried: Set<ImageFile>, accept: Accept<Parent>): Promise<Parent> {
    const { given, nearby, meant } = this.#found;
    const open = (files: Files): Promise<Parent> => this.#first(files, (file, source) => (tried.add(file), accept(file, source)));
    const isLocal = this.#reference.source.realPathOf !== undefined;
    if (hasId || !isLocal || this.#exact.length > 0 || given.length === 0)
      return open([...this.#exact, ...given, ...(hasId ? nearby : meant)]);

    // The stored path may lead to one file while the user has named another of that name. The user's file takes the place of the
    // first, unless it turns out to be a parent further down.
    for (const file of given) tried.delete(file);
    const opening = open(meant);
    const parent = await opening.catch(() => undefined);
    const unused = given.filter((file) => !tried.has(file));
    if (unused.length === 0) return opening;
    await parent?.disk.close();
    return open(unused);
  }

  async #first<Result>(files: Files, accept: Accept<Result>): Promise<Result> {
    const { role, source: child } = this.#reference;
    let mismatch: string | undefined;
    let reason: string | undefined;
    /** Why a file that is there could not be opened. */
    let obstacle: string | undefined;
    for (const file of new Set(files)) {
      let source: ByteSource | undefined;
      try {
        source = await this.#open(file);
        return await accept(file, source);
      } catch (error) {
        if (error instanceof NotTheParent) mismatch ??= error.message;
        else if (source || !(error instanceof ConfigError)) throw error;
        else if (typeof file === "string" && (await child.realPathOf?.(file))) obstacle ??= error.message;
        else reason ??= error.message;
      }
    }
    if (obstacle) throw new ConfigError(`${child.name} needs its ${role}: ${obstacle}`);
    throw mismatch && this.#reference.paths.every(isPlainName) ? new ConfigError(mismatch) : notFound(this.#reference, mismatch ?? reason);
  }
}
