import { GUARD_LOCK_COUNT, GUARD_LOCK_SIZE, GUARD_LOCKS } from "../abi/hv-shared.ts";
import {
  MAX_SLOTS,
  PAGE_ABSENT,
  PAGE_ACCESSED,
  PAGE_COUNT,
  PAGE_DIRTY,
  PAGE_LEFT_OVER,
  PAGE_STATES,
  PAGE_USERS,
  STALE_GROUP_SHIFT,
  STALE_PAGES,
  STALE_PAGES_SIZE,
  STALE_PENDING,
  STALE_PENDING_SIZE,
  USERS_CODE,
  USERS_DEVICE_SHARES,
  USERS_DEVICE_WRITE,
  USERS_GUARDS,
} from "../abi/memory.ts";
import { waitForPage } from "./pager.ts";

/** Keeps the pages' state bits up to date when a device uses guest memory. All offsets are into the shared memory. */
export class PageStates {
  readonly #shared: SharedArrayBuffer;
  readonly #states: Uint8Array;
  readonly #users: Int32Array;
  readonly #stale: Int32Array;
  readonly #pending: Int32Array;
  readonly #guardLocks: Int32Array;

  constructor(shared: SharedArrayBuffer) {
    this.#shared = shared;
    this.#states = new Uint8Array(shared, PAGE_STATES, PAGE_COUNT);
    this.#users = new Int32Array(shared, PAGE_USERS, PAGE_COUNT);
    this.#stale = new Int32Array(shared, STALE_PAGES, (MAX_SLOTS * STALE_PAGES_SIZE) / 4);
    this.#pending = new Int32Array(shared, STALE_PENDING, (MAX_SLOTS * STALE_PENDING_SIZE) / 4);
    this.#guardLocks = new Int32Array(shared, GUARD_LOCKS, (GUARD_LOCK_COUNT * GUARD_LOCK_SIZE) / 4);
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

  /** Call this before writing bytes while processors may run, and `endWrite` afterwards. No LOCK CMPXCHG16B then undoes the write. */
  beginWrite(offset: number, length: number): void {
    if (length === 0) return;
    for (let page = offset >>> 12, last = (offset + length - 1) >>> 12; page <= last; page++) {
      if (Atomics.add(this.#users, page, USERS_DEVICE_WRITE) & USERS_GUARDS) this.#awaitGuardLock(page);
    }
  }

  /** It includes `markWritten`. */
  endWrite(offset: number, length: number): void {
    if (length === 0) return;
    for (let page = offset >>> 12, last = (offset + length - 1) >>> 12; page <= last; page++) {
      Atomics.or(this.#states, page, PAGE_DIRTY | PAGE_ACCESSED);
      this.#markCodeStale(page, Atomics.sub(this.#users, page, USERS_DEVICE_WRITE));
    }
  }

  /** In place of `beginWrite`, for the page at this offset, if it may be written at any time from now on. */
  share(offset: number): void {
    if (Atomics.or(this.#users, offset >>> 12, USERS_DEVICE_SHARES) & USERS_GUARDS) this.#awaitGuardLock(offset >>> 12);
  }

  /**
   * Call this after writing the bytes. A processor enters itself in `PAGE_USERS` before it reads instructions, so either it reads the new
   * bytes, or this sees the entry and marks its code as stale.
   */
  markWritten(offset: number, length: number): void {
    if (length === 0) return;
    for (let page = offset >>> 12, last = (offset + length - 1) >>> 12; page <= last; page++) {
      Atomics.or(this.#states, page, PAGE_DIRTY | PAGE_ACCESSED);
      this.#markCodeStale(page, Atomics.load(this.#users, page));
    }
  }

  /** Whether any processor has code from the page with this number. */
  holdsCode(page: number): boolean {
    return (this.#users[page]! & USERS_CODE) !== 0;
  }

  /** A processor that has the lock may not have seen this thread's entry. It keeps the lock for one instruction. */
  #awaitGuardLock(page: number): void {
    const index = ((page % GUARD_LOCK_COUNT) * GUARD_LOCK_SIZE) / 4;
    while (Atomics.load(this.#guardLocks, index) !== 0);
  }

  #markCodeStale(page: number, users: number): void {
    const vps = users & USERS_CODE;
    for (let vp = 0; vps >> vp; vp++) if ((vps >> vp) & 1) this.#markStale(vp, page);
  }

  #markStale(vp: number, page: number): void {
    Atomics.or(this.#stale, (vp * STALE_PAGES_SIZE) / 4 + (page >>> 5), 1 << (page & 31));
    Atomics.or(this.#pending, (vp * STALE_PENDING_SIZE) / 4, 1 << (page >>> STALE_GROUP_SHIFT));
  }
}
