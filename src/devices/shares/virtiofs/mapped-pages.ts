// A guest writes a mapped file back in whole pages, which would undo what the host has written to other parts of those pages. So for
// a file that is open for reading and writing, the pages are kept here as the guest got them, and only what differs is written.
import { MiB, PAGE_SIZE } from "../../../base/size.ts";
import type { OpenFile } from "../../../volume/open-file.ts";
import { writeAll } from "../../../volume/whole-files.ts";

/** This limit is for all of a share's files together. A page that is no longer kept is written back whole. */
const MAX_PAGES = (64 * MiB) / PAGE_SIZE;
const EVICTED_AT_ONCE = 256;
/** Changes that are closer than this are joined into one write, with the file's present bytes between them. */
const JOINED_GAP = 32;
/** After this many writes for one page, its remaining changes are joined into one. */
const MAX_WRITES_PER_PAGE = 16;

export interface SavedPage {
  node: bigint;
  index: bigint;
  bytes: Uint8Array;
}

/** The parts of `bytes`, which lie at `position`, page by page. */
function* byPage(bytes: Uint8Array, position: number): Generator<{ index: number; within: number; at: number; part: Uint8Array }> {
  for (let at = 0; at < bytes.length;) {
    const within = (position + at) % PAGE_SIZE;
    const part = bytes.subarray(at, at + PAGE_SIZE - within);
    yield { index: Math.floor((position + at) / PAGE_SIZE), within, at, part };
    at += part.length;
  }
}

export class MappedPages {
  /** The kept pages, keyed by node and then by page, oldest first. */
  readonly #files = new Map<number, Map<number, Uint8Array>>();
  #count = 0;

  /** Starts keeping a file's pages. Returns true if that is new, in which case the guest must drop the pages that it has cached. */
  watch(node: number): boolean {
    if (this.#files.has(node)) return false;
    this.#files.set(node, new Map());
    return true;
  }

  unwatch(node: number): void {
    this.#count -= this.#files.get(node)?.size ?? 0;
    this.#files.delete(node);
  }

  /** The guest has read `bytes` into its cache. The rest of the last page is zero. */
  loaded(node: number, bytes: Uint8Array, position: number): void {
    if (!this.#files.has(node)) return;
    for (const { index, within, part } of byPage(bytes, position)) if (within === 0) this.#keep(node, index, part);
  }

  /** The guest has put `bytes` both into its cache and into the file. */
  written(node: number, bytes: Uint8Array, position: number): void {
    const pages = this.#files.get(node);
    if (!pages) return;
    for (const { index, within, part } of byPage(bytes, position)) {
      if (pages.has(index)) pages.get(index)!.set(part, within);
      else if (part.length === PAGE_SIZE) this.#keep(node, index, part);
    }
  }

  /** Stores what the guest has changed in these pages. As on Linux, a mapping cannot make a file longer. */
  async writeBack(node: number, file: OpenFile, bytes: Uint8Array, position: number): Promise<void> {
    const merged = new Uint8Array(bytes.length);
    const length = await file.read(merged, position);
    const writes: [start: number, end: number][] = [];
    const add = (start: number, end: number, mustJoin: boolean): void => {
      const last = writes.at(-1);
      if (last && (mustJoin || start - last[1] < JOINED_GAP)) last[1] = end;
      else writes.push([start, end]);
    };
    for (const { index, within, at, part } of byPage(bytes.subarray(0, length), position)) {
      const original = this.#files.get(node)?.get(index);
      const most = writes.length + MAX_WRITES_PER_PAGE;
      for (let offset = 0; offset < part.length; offset++) {
        if (original && original[within + offset] === part[offset]) continue;
        merged[at + offset] = part[offset]!;
        add(at + offset, at + offset + 1, writes.length >= most);
      }
    }
    for (const [start, end] of writes) await writeAll(file, merged.subarray(start, end), position + start);
    this.written(node, bytes, position);
  }

  save(): SavedPage[] {
    return [...this.#files].flatMap(([node, pages]) =>
      [...pages].map(([index, bytes]) => ({ node: BigInt(node), index: BigInt(index), bytes })),
    );
  }

  /** Restores saved pages. Their files must already be watched again. */
  restore(pages: readonly SavedPage[]): void {
    for (const { node, index, bytes } of pages) this.loaded(Number(node), bytes.subarray(0, PAGE_SIZE), Number(index) * PAGE_SIZE);
  }

  #keep(node: number, index: number, bytes: Uint8Array): void {
    const pages = this.#files.get(node)!;
    const page = pages.get(index) ?? new Uint8Array(PAGE_SIZE);
    if (!pages.delete(index) && ++this.#count > MAX_PAGES) this.#evict();
    page.set(bytes);
    pages.set(index, page.fill(0, bytes.length));
  }

  /** Drops the oldest pages of the file that has the most, so that one large file cannot push out the small ones. */
  #evict(): void {
    const pages = [...this.#files.values()].reduce((most, each) => (each.size > most.size ? each : most));
    for (const index of pages.keys()) {
      pages.delete(index);
      if (--this.#count <= MAX_PAGES - EVICTED_AT_ONCE) return;
    }
  }
}
