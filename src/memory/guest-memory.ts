import { RAM_BASE } from "../abi/memory.ts";
import { GuestError } from "../base/errors.ts";
import { hex, type InspectNode } from "../base/inspect.ts";
import { alignUp, formatSize, PAGE_SIZE } from "../base/size.ts";
import { type Field, u8, u16, u32, u64 } from "../base/wire.ts";
import { LockedPages, LockedRange } from "./locked.ts";
import { PageStates } from "./page-states.ts";
import type { PagedRange } from "./paged-range.ts";
import { formatRange } from "./range.ts";
import { publishedRegions, publishRegions, type Region } from "./regions.ts";

export type Access = "read" | "write";
type Operation = Access | "fill" | "update" | "lock" | "probe" | "subrange";

/** An access to addresses that are not memory, or that do not allow it. Nothing was written. */
export class GuestMemoryError extends GuestError {
  override readonly name: string = "GuestMemoryError";
  readonly operation: Operation;
  readonly address: number;

  constructor(memory: string, operation: Operation, address: number, length: number, reason: string) {
    super(`guest memory "${memory}": ${operation} of ${formatSize(length)} at ${hex(address)} failed: ${reason}`);
    this.operation = operation;
    this.address = address;
  }
}

/**
 * Checked access to guest-physical memory, from any thread. Every write keeps the page states true,
 * so that the processor drops code that a device overwrote. A failed access throws `GuestMemoryError`.
 */
export class GuestMemory {
  /** Names this memory in errors. */
  readonly name: string;
  readonly shared: SharedArrayBuffer;
  readonly regions: readonly Region[];
  readonly #bytes: Uint8Array;
  readonly #halfWords: Uint16Array;
  readonly #words: Uint32Array;
  readonly #doubleWords: BigUint64Array;
  readonly #states: PageStates;

  /** `regions` defaults to those that are published in the shared memory now. */
  constructor(name: string, shared: SharedArrayBuffer, regions: readonly Region[] = publishedRegions(shared)) {
    this.name = name;
    this.shared = shared;
    this.regions = regions;
    this.#bytes = new Uint8Array(shared);
    this.#halfWords = new Uint16Array(shared);
    this.#words = new Uint32Array(shared);
    this.#doubleWords = new BigUint64Array(shared);
    this.#states = new PageStates(shared);
  }

  /** Allocates RAM at address 0 that belongs to no machine. Its `shared` buffer has the same layout as a machine's. */
  static allocate(size: number): GuestMemory {
    const length = alignUp(size, PAGE_SIZE);
    const shared = new SharedArrayBuffer(RAM_BASE + length);
    publishRegions(shared, [{ gpa: 0, length, offset: RAM_BASE, writable: true, executable: true }]);
    return new GuestMemory("heap", shared);
  }

  /** A memory whose address 0 is `gpa` of this one, and that reaches nothing outside the range. */
  subrange(gpa: number, length: number, name = `${this.name}+${hex(gpa)}`): GuestMemory {
    this.#check("subrange", "read", gpa, length);
    const regions = this.regions.flatMap((region) => {
      const start = Math.max(region.gpa, gpa);
      const end = Math.min(region.gpa + region.length, gpa + length);
      const offset = region.offset + start - region.gpa;
      return start < end ? [{ ...region, gpa: start - gpa, length: end - start, offset }] : [];
    });
    return new GuestMemory(name, this.shared, regions);
  }

  /** Fills `target`. */
  read(gpa: number, target: Uint8Array): void {
    this.#gather(this.#resolve("read", "read", gpa, target.length, []), target);
  }

  /** Returns a copy of the bytes, in a buffer that is not shared. */
  readBytes(gpa: number, length: number): Uint8Array {
    // Check first, so that a wild length from the guest allocates nothing.
    const views = this.#resolve("read", "read", gpa, length, []);
    return this.#gather(views, new Uint8Array(length));
  }

  write(gpa: number, source: Uint8Array): void {
    this.#scatter(this.#resolve("write", "write", gpa, source.length, []), source);
  }

  fill(gpa: number, value: number, length: number): void {
    this.#fill(this.#resolve("fill", "write", gpa, length, []), value);
  }

  /** Reads a wire structure or field from one copy of its bytes. */
  readPlain<Value>(gpa: number, type: Field<Value, never>): Value {
    return type.get(this.readBytes(gpa, type.size), 0, true);
  }

  /** Writes a whole wire structure or field. Members that `value` leaves out become zero. */
  writePlain<Input>(gpa: number, type: Field<unknown, Input>, value: NoInfer<Input>): void {
    const bytes = new Uint8Array(type.size);
    type.set(bytes, 0, value, true);
    this.write(gpa, bytes);
  }

  // Naturally aligned integers are read and written atomically.

  readU8(gpa: number): number {
    return this.#load(gpa, this.#bytes, u8);
  }

  readU16(gpa: number): number {
    return this.#load(gpa, this.#halfWords, u16);
  }

  readU32(gpa: number): number {
    return this.#load(gpa, this.#words, u32);
  }

  readU64(gpa: number): bigint {
    const offset = this.#alignedOffset("read", gpa, 8);
    if (offset < 0) return this.readPlain(gpa, u64);
    this.#states.markRead(offset, 8);
    return Atomics.load(this.#doubleWords, offset / 8);
  }

  writeU8(gpa: number, value: number): void {
    this.#store(gpa, this.#bytes, u8, value);
  }

  writeU16(gpa: number, value: number): void {
    this.#store(gpa, this.#halfWords, u16, value);
  }

  writeU32(gpa: number, value: number): void {
    this.#store(gpa, this.#words, u32, value);
  }

  writeU64(gpa: number, value: bigint): void {
    const offset = this.#alignedOffset("write", gpa, 8);
    if (offset < 0) return this.writePlain(gpa, u64, value);
    this.#states.beginWrite(offset, 8);
    Atomics.store(this.#doubleWords, offset / 8, value);
    this.#states.endWrite(offset, 8);
  }

  /** Returns the old value, which is `expected` if the exchange took place. */
  compareExchangeU32(gpa: number, expected: number, replacement: number): number {
    const offset = this.#atomicOffset(gpa, 4);
    this.#states.beginWrite(offset, 4);
    const old = Atomics.compareExchange(this.#words, offset / 4, expected, replacement);
    this.#states.endWrite(offset, 4);
    return old;
  }

  compareExchangeU64(gpa: number, expected: bigint, replacement: bigint): bigint {
    const offset = this.#atomicOffset(gpa, 8);
    this.#states.beginWrite(offset, 8);
    const old = Atomics.compareExchange(this.#doubleWords, offset / 8, expected, replacement);
    this.#states.endWrite(offset, 8);
    return old;
  }

  /** Fills `target` from the start of `range`, which may be longer. */
  readRange(range: PagedRange, target: Uint8Array): void {
    this.#gather(this.#resolveRange("read", "read", range.subrange(0, target.length)), target);
  }

  /** Writes `source` at the start of `range`, which may be longer. */
  writeRange(range: PagedRange, source: Uint8Array): void {
    this.#scatter(this.#resolveRange("write", "write", range.subrange(0, source.length)), source);
  }

  zeroRange(range: PagedRange): void {
    this.#fill(this.#resolveRange("fill", "write", range), 0);
  }

  /** Whether an access would succeed. */
  canAccess(gpa: number, length: number, access: Access = "read"): boolean {
    return this.#refusal(access, gpa, length) === undefined;
  }

  /** Throws unless every page allows the access. */
  probePages(pages: Iterable<number>, access: Access = "read"): void {
    for (const page of pages) this.#check("probe", access, page * PAGE_SIZE, PAGE_SIZE);
  }

  /** `access` is what the holder does to guest memory: a disk read locks for "write". */
  lockRange(range: PagedRange, access: Access): LockedRange {
    const views = this.#resolveRange("lock", access, range);
    for (const view of views) this.#states.markRead(view.byteOffset, view.length);
    return new LockedRange(this.#states, views, access === "write");
  }

  /** Locks pages for reading and writing. */
  lockPages(pages: Iterable<number>): LockedPages {
    const views = Array.from(pages, (page) => {
      const offset = this.#atomicOffset(page * PAGE_SIZE, PAGE_SIZE, "lock");
      this.#states.markRead(offset, PAGE_SIZE);
      this.#states.share(offset);
      return new Uint8Array(this.shared, offset, PAGE_SIZE);
    });
    return new LockedPages(this.#states, views);
  }

  inspect(): InspectNode {
    return {
      name: this.name,
      regions: this.regions.map(({ gpa, length, offset, writable, executable }) => ({
        range: formatRange({ start: gpa, end: gpa + length }),
        offset: hex(offset),
        access: `r${writable ? "w" : "-"}${executable ? "x" : "-"}`,
      })),
    };
  }

  #regionAt(gpa: number): Region | undefined {
    for (const region of this.regions) {
      if (gpa >= region.gpa && gpa - region.gpa < region.length) return region;
    }
    return undefined;
  }

  /** Returns the reason why an access is refused, if it is. An allowed access adds one view to `views` for each region it touches. */
  #refusal(access: Access, gpa: number, length: number, views?: Uint8Array[]): string | undefined {
    if (!Number.isSafeInteger(gpa) || !Number.isSafeInteger(length) || length < 0) return "the range is invalid";
    for (let done = 0; done < length;) {
      const at = gpa + done;
      const region = this.#regionAt(at);
      if (!region) return `${hex(at)} is not mapped`;
      if (access === "write" && !region.writable) return `${hex(at)} is read-only`;
      const count = Math.min(length - done, region.gpa + region.length - at);
      const offset = region.offset + at - region.gpa;
      if (views) this.#states.makePresent(offset, count);
      views?.push(new Uint8Array(this.shared, offset, count));
      done += count;
    }
    return undefined;
  }

  #check(operation: Operation, access: Access, gpa: number, length: number, views?: Uint8Array[]): void {
    const refusal = this.#refusal(access, gpa, length, views);
    if (refusal !== undefined) throw new GuestMemoryError(this.name, operation, gpa, length, refusal);
  }

  #resolve(operation: Operation, access: Access, gpa: number, length: number, views: Uint8Array[]): Uint8Array[] {
    this.#check(operation, access, gpa, length, views);
    return views;
  }

  #resolveRange(operation: Operation, access: Access, range: PagedRange): Uint8Array[] {
    const views: Uint8Array[] = [];
    range.forEachRun((gpa, length) => this.#resolve(operation, access, gpa, length, views));
    return views;
  }

  #gather(views: readonly Uint8Array[], target: Uint8Array): Uint8Array {
    let at = 0;
    for (const view of views) {
      target.set(view, at);
      this.#states.markRead(view.byteOffset, view.length);
      at += view.length;
    }
    return target;
  }

  #scatter(views: readonly Uint8Array[], source: Uint8Array): void {
    let at = 0;
    for (const view of views) {
      this.#states.beginWrite(view.byteOffset, view.length);
      view.set(views.length === 1 ? source : source.subarray(at, at + view.length));
      this.#states.endWrite(view.byteOffset, view.length);
      at += view.length;
    }
  }

  #fill(views: readonly Uint8Array[], value: number): void {
    for (const view of views) {
      this.#states.beginWrite(view.byteOffset, view.length);
      view.fill(value);
      this.#states.endWrite(view.byteOffset, view.length);
    }
  }

  /** Returns a value's offset in the shared memory, or -1 if the access is not allowed or not naturally aligned. */
  #alignedOffset(access: Access, gpa: number, size: number): number {
    const region = this.#regionAt(gpa);
    if (!region || gpa + size > region.gpa + region.length || (access === "write" && !region.writable)) return -1;
    const offset = region.offset + gpa - region.gpa;
    this.#states.makePresent(offset, size);
    return offset % size === 0 ? offset : -1;
  }

  #atomicOffset(gpa: number, size: number, operation: Operation = "update"): number {
    const offset = this.#alignedOffset("write", gpa, size);
    if (offset >= 0) return offset;
    const reason = this.#refusal("write", gpa, size) ?? "the address is not aligned";
    throw new GuestMemoryError(this.name, operation, gpa, size, reason);
  }

  #load(gpa: number, array: Uint8Array | Uint16Array | Uint32Array, type: Field<number>): number {
    const offset = this.#alignedOffset("read", gpa, type.size);
    if (offset < 0) return this.readPlain(gpa, type);
    this.#states.markRead(offset, type.size);
    return Atomics.load(array, offset / type.size);
  }

  #store(gpa: number, array: Uint8Array | Uint16Array | Uint32Array, type: Field<number>, value: number): void {
    const offset = this.#alignedOffset("write", gpa, type.size);
    if (offset < 0) return this.writePlain(gpa, type, value);
    this.#states.beginWrite(offset, type.size);
    Atomics.store(array, offset / type.size, value);
    this.#states.endWrite(offset, type.size);
  }
}
