// Edits a second stage of translation, which src/abi/second-stage.ts lays out. No processor may be using it meanwhile.
import { STAGE_ROOT, STAGE_ROOT_ENTRIES, STAGE_TABLE_ENTRIES } from "../abi/second-stage.ts";

/** How many guest-physical pages a stage spans. */
export const STAGE_PAGES = STAGE_ROOT_ENTRIES * STAGE_TABLE_ENTRIES ** 2;

/** Where a stage gets its tables. */
export interface TableSource {
  /** Returns the addresses of this many tables of zeros, or throws and takes none. */
  take(count: number): number[];
  give(table: number): void;
}

export class SecondStage {
  /** The whole shared memory. */
  readonly #words: Uint32Array;
  readonly #root: number;
  readonly #tables: TableSource;

  constructor(words: Uint32Array, address: number, tables: TableSource) {
    this.#words = words;
    this.#root = address + STAGE_ROOT;
    this.#tables = tables;
  }

  /** The entries of the 2 MiB that a page is in, as a view. */
  leafOf(page: number): Uint32Array | undefined {
    const directory = this.#words[this.#rootSlot(page)]!;
    const leaf = directory && this.#words[directorySlot(directory, page)]!;
    return leaf ? this.#entries(leaf) : undefined;
  }

  /** The same, and makes the tables that are missing. */
  makeLeaf(page: number): Uint32Array {
    const found = this.leafOf(page);
    if (found) return found;
    const slot = this.#rootSlot(page);
    const [leaf, directory = this.#words[slot]!] = this.#tables.take(this.#words[slot] ? 1 : 2);
    this.#words[slot] = directory;
    this.#words[directorySlot(directory, page)] = leaf!;
    return this.#entries(leaf!);
  }

  /** Gives back the tables on the way to a page that map nothing. */
  prune(page: number): void {
    if (this.leafOf(page)?.some(Boolean) !== false) return;
    const directory = this.#words[this.#rootSlot(page)]!;
    this.#drop(directorySlot(directory, page));
    if (!this.#entries(directory).some(Boolean)) this.#drop(this.#rootSlot(page));
  }

  /** Each leaf with the number of its first page, in their order. */
  *leaves(): Generator<[firstPage: number, entries: Uint32Array]> {
    for (let gib = 0; gib < STAGE_ROOT_ENTRIES; gib++) {
      const first = gib * STAGE_TABLE_ENTRIES ** 2;
      for (let index = 0; this.#words[this.#rootSlot(first)] && index < STAGE_TABLE_ENTRIES; index++) {
        const page = first + index * STAGE_TABLE_ENTRIES;
        const leaf = this.leafOf(page);
        if (leaf) yield [page, leaf];
      }
    }
  }

  clear(): void {
    for (const [page, leaf] of this.leaves()) {
      leaf.fill(0);
      this.prune(page);
    }
  }

  #rootSlot(page: number): number {
    return this.#root / 4 + Math.floor(page / STAGE_TABLE_ENTRIES ** 2);
  }

  #entries(table: number): Uint32Array {
    return this.#words.subarray(table / 4, table / 4 + STAGE_TABLE_ENTRIES);
  }

  #drop(slot: number): void {
    const table = this.#words[slot]!;
    this.#words[slot] = 0;
    this.#tables.give(table);
  }
}

function directorySlot(directory: number, page: number): number {
  return directory / 4 + (Math.floor(page / STAGE_TABLE_ENTRIES) % STAGE_TABLE_ENTRIES);
}
