import type { ByteSource } from "../byte-source.ts";
import type { LoadCache } from "../load-cache.ts";
import { readPart, tableCache } from "./mapped-disk.ts";

/** Pages of a VHD's or VHDX's tables, by their positions in the file. A page that is edited stays in memory until it has been stored. */
export class TablePages {
  readonly changed = new Map<number, Uint8Array>();
  readonly #source: ByteSource;
  readonly #pageSize: number;
  readonly #what: string;
  #cache: LoadCache<Uint8Array>;

  /** `what` names the table in the message for a file that is cut short. */
  constructor(source: ByteSource, pageSize: number, what: string) {
    this.#source = source;
    this.#pageSize = pageSize;
    this.#what = what;
    this.#cache = tableCache(pageSize);
  }

  get changedBytes(): number {
    return this.changed.size * this.#pageSize;
  }

  read(position: number, length = this.#pageSize): Uint8Array | Promise<Uint8Array> {
    return this.changed.get(position) ?? this.#cache.get(position, () => readPart(this.#source, position, length, this.#what));
  }

  /** Returns the page, for the caller to change. */
  async edit(position: number, length = this.#pageSize): Promise<Uint8Array> {
    const page = await this.read(position, length);
    this.changed.set(position, page);
    return page;
  }

  /** Call it once the file has every changed page. It empties the cache too, because a table's room may now be used for another. */
  markStored(): void {
    this.changed.clear();
    this.#cache = tableCache(this.#pageSize);
  }
}
