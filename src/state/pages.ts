// Guest memory as records of pages.

import { create } from "@bufbuild/protobuf";
import { hex } from "../base/inspect.ts";
import { checkState } from "../base/saved-state.ts";
import { PAGE_SIZE } from "../base/size.ts";
import { pagesWithBit } from "../memory/access-bits.ts";
import { isFilledWith } from "../memory/discard.ts";
import type { GuestMemory } from "../memory/guest-memory.ts";
import { PAGER_UNIT } from "../memory/pager.ts";
import { usageResets } from "../memory/usage.ts";
import { type Packer, unpackData } from "./data.ts";
import { type Pages, PagesSchema } from "./snapshot_pb.ts";

const CHUNK_PAGES = PAGER_UNIT / PAGE_SIZE;

/** A part of a region that one record covers. */
export interface Span {
  readonly gpa: number;
  /** The span's offset in the shared memory. */
  readonly offset: number;
  readonly length: number;
}

export function spansOf({ regions }: Pick<GuestMemory, "regions">): Span[] {
  return regions.flatMap(({ gpa, offset, length }) =>
    Array.from({ length: Math.ceil(length / PAGER_UNIT) }, (_, index) => {
      const start = index * PAGER_UNIT;
      return { gpa: gpa + start, offset: offset + start, length: Math.min(PAGER_UNIT, length - start) };
    }),
  );
}

function hasBit(bitmap: Uint8Array, index: number): boolean {
  return (((bitmap[index >> 3] ?? 0) >> (index & 7)) & 1) === 1;
}

function bitmapOf(indices: readonly number[]): Uint8Array {
  const bitmap = new Uint8Array(indices.length > 0 ? CHUNK_PAGES / 8 : 0);
  for (const index of indices) bitmap[index >> 3]! |= 1 << (index & 7);
  return bitmap;
}

/** Runs of set bits, as their first page and their number of pages. */
function runsOf(bitmap: Uint8Array): [first: number, count: number][] {
  const runs: [number, number][] = [];
  for (let page = 0; page < CHUNK_PAGES; page++) {
    if (!hasBit(bitmap, page)) continue;
    if (page > 0 && hasBit(bitmap, page - 1)) runs.at(-1)![1]++;
    else runs.push([page, 1]);
  }
  return runs;
}

export function countPages({ present }: Pages): number {
  return runsOf(present).reduce((total, [, count]) => total + count, 0);
}

/**
 * Tracks the pages that a copy of guest memory still lacks: at first all that were ever used, and later those written since. A tracker
 * clears the dirty bits, so a memory can have only one at a time.
 */
export class PageTracker {
  readonly #shared: SharedArrayBuffer;
  readonly #spans: readonly Span[];
  /** The pending pages of each span. */
  readonly #pending: Set<number>[];
  /** For each span, whether the copy may hold something other than zeros in it. */
  readonly #sent: boolean[];
  /** The number of resets at the last `collect`. A reset clears the dirty bits, so all used pages are pending again after one. */
  #resets: number | undefined;

  constructor(memory: GuestMemory) {
    this.#shared = memory.shared;
    this.#spans = spansOf(memory);
    this.#pending = this.#spans.map(() => new Set());
    this.#sent = this.#spans.map(() => false);
  }

  /** How many pages are pending in each 2 MiB. */
  get pendingBySpan(): Uint16Array {
    return Uint16Array.from(this.#pending, (pages) => pages.size);
  }

  get pendingBytes(): number {
    return this.#pending.reduce((total, pages) => total + pages.size, 0) * PAGE_SIZE;
  }

  /** Adds what has changed to the pending pages. A running processor must flush its TLB before they are taken. */
  collect(): void {
    const resets = usageResets(this.#shared);
    for (const [index, span] of this.#spans.entries()) {
      const dirty = pagesWithBit(this.#shared, span, "dirty", "clear");
      for (const page of resets === this.#resets ? dirty : pagesWithBit(this.#shared, span, "accessed")) this.#pending[index]!.add(page);
    }
    this.#resets = resets;
  }

  /** Yields a record for each span that has pending pages. The pages are copied only when their record is asked for. */
  *take(pack: Packer): Generator<Pages> {
    for (const [index, { gpa, offset, length }] of this.#spans.entries()) {
      const pending = [...this.#pending[index]!].sort((a, b) => a - b);
      this.#pending[index]!.clear();
      const words = new Int32Array(this.#shared, offset, length / 4);
      const present: number[] = [];
      const zeroed: number[] = [];
      for (const page of pending) {
        if (!isFilledWith(0, words, page)) present.push(page);
        else if (this.#sent[index]) zeroed.push(page);
      }
      if (present.length + zeroed.length === 0) continue;
      this.#sent[index] = true;
      const data = pack(present.length * PAGE_SIZE, (bytes) => {
        present.forEach((page, at) => bytes.set(new Uint8Array(this.#shared, offset + page * PAGE_SIZE, PAGE_SIZE), at * PAGE_SIZE));
      });
      yield create(PagesSchema, { gpa: BigInt(gpa), present: bitmapOf(present), zeroed: bitmapOf(zeroed), data });
    }
  }
}

/** Gives `write` each run of pages, with its distance in bytes from the record's address. */
export function unpackPages(pages: Pages, write: (distance: number, bytes: Uint8Array) => void): void {
  const bytes = unpackData(pages.data, countPages(pages) * PAGE_SIZE);
  let at = 0;
  for (const [first, count] of runsOf(pages.present)) write(first * PAGE_SIZE, bytes.subarray(at, (at += count * PAGE_SIZE)));
  for (const [first, count] of runsOf(pages.zeroed)) write(first * PAGE_SIZE, new Uint8Array(count * PAGE_SIZE));
}

export function applyPages(memory: GuestMemory, pages: Pages): void {
  unpackPages(pages, (distance, bytes) => {
    const gpa = Number(pages.gpa) + distance;
    checkState(memory.canAccess(gpa, bytes.length, "write"), `the address of a page, ${hex(gpa)}`);
    memory.write(gpa, bytes);
  });
}
