import assert from "node:assert/strict";
import { CODE_CACHE_BASE } from "../../src/abi/arena.ts";
import { HV_BASE, PAGE_STATES, RAM_BASE } from "../../src/abi/memory.ts";
import { PAGE_SIZE } from "../../src/base/size.ts";
import { GuestMemory } from "../../src/memory/guest-memory.ts";
import { LockedPages } from "../../src/memory/locked.ts";
import { PageStates } from "../../src/memory/page-states.ts";
import type { PagedRange } from "../../src/memory/paged-range.ts";
import type { Random } from "../cpu/random.ts";
import { mutateField } from "./mutate.ts";

const FENCE = PAGE_SIZE;
/** What a wild guest address would hit if it were taken for an offset into the shared memory. */
const HOST_PAGES = [0, HV_BASE, CODE_CACHE_BASE];
const ZEROS = new Uint8Array(PAGE_SIZE);

/**
 * Guest RAM from address 0, between pages that are not the guest's. While `racer` is set, it acts as a second
 * processor would: bytes that a device has just read change before the device can read them again.
 */
export class HostileMemory extends GuestMemory {
  racer: Random | undefined;
  readonly size: number;
  /** All of the guest's RAM, for the guest's own use. */
  readonly ram: Uint8Array;

  constructor(size: number) {
    const shared = new SharedArrayBuffer(RAM_BASE + size + 2 * FENCE);
    super("hostile", shared, [{ gpa: 0, length: size, offset: RAM_BASE + FENCE, writable: true, executable: true }]);
    this.size = size;
    this.ram = new Uint8Array(shared, RAM_BASE + FENCE, size);
  }

  /** Throws if anything has touched the pages around the guest's RAM. Then it clears the RAM and ends the race. */
  checkAndClear(): void {
    const states = new Uint8Array(this.shared, PAGE_STATES);
    for (const offset of [...HOST_PAGES, RAM_BASE, RAM_BASE + FENCE + this.size]) {
      const untouched = states[offset / PAGE_SIZE] === 0 && Buffer.compare(new Uint8Array(this.shared, offset, PAGE_SIZE), ZEROS) === 0;
      assert(untouched, `the host touched offset ${offset} of the shared memory, which is not guest RAM`);
    }
    this.ram.fill(0);
    this.racer = undefined;
  }

  override read(gpa: number, target: Uint8Array): void {
    super.read(gpa, target);
    this.#raceAt(gpa, target.length);
  }

  override readBytes(gpa: number, length: number): Uint8Array {
    return this.#raced(super.readBytes(gpa, length), gpa, length);
  }

  override readU16(gpa: number): number {
    return this.#raced(super.readU16(gpa), gpa, 2);
  }

  override readU32(gpa: number): number {
    return this.#raced(super.readU32(gpa), gpa, 4);
  }

  override readU64(gpa: number): bigint {
    return this.#raced(super.readU64(gpa), gpa, 8);
  }

  override readRange(range: PagedRange, target: Uint8Array): void {
    super.readRange(range, target);
    range.forEachRun((gpa, length) => this.#raceAt(gpa, length));
  }

  /** A ring reads through views, so the race is run each time that it takes one: on the packet next in line. */
  override lockPages(numbers: Iterable<number>): LockedPages {
    const { pages } = super.lockPages(numbers);
    const racing = new Proxy(pages, {
      get: (target, key) => {
        if (this.racer && typeof key === "string" && Number(key) > 0) {
          const readIndex = Buffer.from(pages[0]!.subarray(4, 8)).readUInt32LE();
          this.#race(pages[Number(key)]?.subarray(readIndex % PAGE_SIZE).subarray(0, 96));
          this.#race(pages[0]!.subarray(0, 16));
        }
        return Reflect.get(target, key);
      },
    });
    return new LockedPages(new PageStates(this.shared), racing);
  }

  #raced<Value>(value: Value, gpa: number, length: number): Value {
    this.#raceAt(gpa, length);
    return value;
  }

  #raceAt(gpa: number, length: number): void {
    if (this.racer) this.#race(this.ram.subarray(gpa, gpa + length));
  }

  #race(bytes: Uint8Array | undefined): void {
    if (bytes?.length && this.racer?.oneIn(12)) mutateField(this.racer, bytes, this.racer.below(bytes.length));
  }
}
