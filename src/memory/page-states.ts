import {
  PAGE_ABSENT,
  PAGE_ACCESSED,
  PAGE_CODE,
  PAGE_DIRTY,
  PAGE_LEFT_OVER,
  PAGE_STATES,
  STALE_PAGES,
  STALE_PENDING,
} from "../abi/memory.ts";
import { waitForPage } from "./pager.ts";

/** Keeps the pages' state bits up to date when a device uses guest memory. All offsets are into the shared memory. */
export class PageStates {
  readonly #shared: SharedArrayBuffer;
  readonly #states: Uint8Array;
  readonly #stale: Int32Array;
  readonly #pending: Int32Array;

  constructor(shared: SharedArrayBuffer) {
    this.#shared = shared;
    this.#states = new Uint8Array(shared, PAGE_STATES, STALE_PAGES - PAGE_STATES);
    this.#stale = new Int32Array(shared, STALE_PAGES, (STALE_PENDING - STALE_PAGES) / 4);
    this.#pending = new Int32Array(shared, STALE_PENDING, 1);
  }

  /** Call this before using the bytes. It blocks until the pager has loaded all of them. */
  makePresent(offset: number, length: number): void {
    if (length === 0) return;
    for (let page = offset >>> 12, last = (offset + length - 1) >>> 12; page <= last; page++) {
      if (this.#states[page]! & PAGE_ABSENT) waitForPage(this.#shared, page * 4096);
    }
  }

  markRead(offset: number, length: number): void {
    if (length === 0) return;
    for (let page = offset >>> 12, last = (offset + length - 1) >>> 12; page <= last; page++) {
      if ((this.#states[page]! & PAGE_ACCESSED) === 0) Atomics.or(this.#states, page, PAGE_ACCESSED);
    }
  }

  /** Call this after loading whole pages from a snapshot. If the machine has been reset since, they are not the new boot's writes. */
  markLoaded(offset: number, length: number): void {
    if (!(this.#states[offset >>> 12]! & PAGE_LEFT_OVER)) this.markWritten(offset, length);
  }

  /**
   * Call this after writing the bytes. The processor sets `PAGE_CODE` before it reads instructions, so either the processor reads the new
   * bytes, or this sees the bit and marks the code as stale.
   */
  markWritten(offset: number, length: number): void {
    if (length === 0) return;
    let stale = false;
    for (let page = offset >>> 12, last = (offset + length - 1) >>> 12; page <= last; page++) {
      if ((Atomics.or(this.#states, page, PAGE_DIRTY | PAGE_ACCESSED) & PAGE_CODE) === 0) continue;
      Atomics.or(this.#stale, page >>> 5, 1 << (page & 31));
      stale = true;
    }
    if (stale) Atomics.store(this.#pending, 0, 1);
  }
}
