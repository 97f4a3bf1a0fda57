import fc from "fast-check";
import { describe, expect, test } from "vitest";
import * as abi from "../abi/memory.ts";
import { ConfigError, GuestError } from "../base/errors.ts";
import { GiB, PAGE_SIZE as PAGE } from "../base/size.ts";
import { struct, u16, u32 } from "../base/wire.ts";
import { GuestMemory, GuestMemoryError } from "./guest-memory.ts";
import { machineLayout } from "./layout.ts";
import { PagedRange } from "./paged-range.ts";
import { publishedRegions, publishRegions } from "./regions.ts";
import { createMachineMemory, sharedBuffer } from "./shared-memory.ts";

fc.configureGlobal({ seed: 1 });

const region = (gpa, pages, backingPage, writable = true) => ({
  gpa,
  length: pages * PAGE,
  offset: abi.RAM_BASE + backingPage * PAGE,
  writable,
  executable: true,
});

/** Pages 0 to 3 are RAM in two regions whose backing is out of order. Page 4 is ROM, and page 5 is a hole. */
const REGIONS = [region(0, 2, 2), region(2 * PAGE, 2, 0), region(4 * PAGE, 1, 4, false), region(8 * GiB, 1, 5)];

function severalRegions() {
  const shared = new SharedArrayBuffer(abi.RAM_BASE + 6 * PAGE);
  publishRegions(shared, REGIONS);
  return new GuestMemory("test", shared);
}

describe("plain access", () => {
  test("it behaves as one array across regions, and a refused write changes nothing", () => {
    const memory = severalRegions();
    const model = Buffer.alloc(5 * PAGE);
    fc.assert(
      fc.property(fc.nat(6 * PAGE), fc.integer({ min: 1, max: 2 * PAGE }), fc.nat(255), (gpa, length, value) => {
        const data = Uint8Array.from({ length }, (_, index) => (value % 2 ? value : value + index));
        const store = () => (value % 2 ? memory.fill(gpa, value, length) : memory.write(gpa, data));
        const allowed = gpa + length <= 4 * PAGE;
        expect(memory.canAccess(gpa, length, "write")).toBe(allowed);
        if (allowed) {
          store();
          model.set(data, gpa);
        } else {
          expect(store).toThrow(GuestMemoryError);
        }
        expect(model.equals(memory.readBytes(0, 5 * PAGE))).toBe(true);
      }),
    );
  });

  test("an error names the memory, the operation and the address", () => {
    const memory = severalRegions();
    expect(() => memory.readU32(0x4ffe)).toThrow('"test": read of 4 bytes at 0x4ffe failed: 0x5000 is not mapped');
    expect(() => memory.fill(0x4000, 0, 1)).toThrow('"test": fill of 1 byte at 0x4000 failed: 0x4000 is read-only');
  });

  test.each([
    [-1, 1],
    [0.5, 1],
    [0, -1],
    [0, 2 ** 40],
    [2 ** 64, 1],
    [NaN, 1],
  ])("a read at %d of %d bytes is a guest error", (gpa, length) => {
    expect(() => severalRegions().readBytes(gpa, length)).toThrow(GuestMemoryError);
  });

  test.each([0, 1, 2 * PAGE - 1, 8 * GiB + 8])("integers and structures at %i are little-endian", (gpa) => {
    const memory = severalRegions();
    memory.writeU64(gpa, 0x8877_6655_4433_2211n);
    expect([memory.readU8(gpa), memory.readU16(gpa), memory.readU32(gpa + 4)]).toEqual([0x11, 0x2211, 0x8877_6655]);
    memory.writeU32(gpa, 0xffff_ffff);
    memory.writeU16(gpa, 0x0102);
    memory.writeU8(gpa, 3);
    expect(memory.readU64(gpa)).toBe(0x8877_6655_ffff_0103n);
    const Pair = struct("pair", { a: u16, b: u32 });
    memory.writePlain(gpa, Pair, { b: 7 });
    expect(memory.readPlain(gpa, Pair)).toEqual({ a: 0, b: 7 });
  });

  test("compare-exchange stores only on a match, and only in aligned, writable memory", () => {
    const memory = severalRegions();
    expect([memory.compareExchangeU32(8, 0, 2 ** 31), memory.compareExchangeU32(8, 0, 1)]).toEqual([0, 2 ** 31]);
    expect([memory.compareExchangeU64(8, 1n, 2n), memory.compareExchangeU64(8, 2n ** 31n, 5n)]).toEqual([2n ** 31n, 2n ** 31n]);
    expect(memory.readU64(8)).toBe(5n);
    expect(() => memory.compareExchangeU64(4, 0n, 1n)).toThrow("not aligned");
    expect(() => memory.compareExchangeU32(4 * PAGE, 0, 1)).toThrow("read-only");
  });

  test("a subrange starts at zero and reaches nothing outside itself", () => {
    const memory = severalRegions();
    const part = memory.subrange(2 * PAGE - 2, 4, "part");
    part.writeU32(0, 0x0403_0201);
    expect([...memory.readBytes(2 * PAGE - 3, 6)]).toEqual([0, 1, 2, 3, 4, 0]);
    expect(() => part.readU8(4)).toThrow('"part"');
    expect(() => memory.subrange(4 * PAGE, 2 * PAGE)).toThrow(GuestMemoryError);
  });

  test("the top of 3 GiB is reachable, and is marked dirty", () => {
    const memory = new GuestMemory("ram", sharedBuffer(createMachineMemory(machineLayout(3 * GiB))));
    memory.writeU32(3 * GiB - 4, 0xdead_beef);
    expect(memory.readU32(3 * GiB - 4)).toBe(0xdead_beef);
    const state = new Uint8Array(memory.shared)[abi.PAGE_STATES + (abi.RAM_BASE + 3 * GiB) / PAGE - 1];
    expect(state & abi.PAGE_DIRTY).toBeTruthy();
    expect(memory.canAccess(3 * GiB, 1)).toBe(false);
  });
});

describe("paged ranges", () => {
  test("bytes land in the listed pages, in order", () => {
    const pages = fc.shuffledSubarray([0, 1, 2, 3], { minLength: 3 });
    const memory = severalRegions();
    fc.assert(
      fc.property(pages, fc.nat(PAGE), fc.nat(2 * PAGE), (list, offset, length) => {
        const range = new PagedRange(offset, length, list);
        const data = Buffer.from(Array.from({ length }, (_, index) => 1 + (index % 251)));
        const listed = () => Buffer.concat(list.map((page) => memory.readBytes(page * PAGE, PAGE)));
        memory.fill(0, 0, 4 * PAGE);
        memory.writeRange(range, data);
        const expected = Buffer.concat([Buffer.alloc(offset), data], list.length * PAGE);
        expect(listed().equals(expected)).toBe(true);
        const back = Buffer.alloc(length);
        memory.readRange(range, back);
        expect(back.equals(data)).toBe(true);
        expect(Buffer.concat(memory.lockRange(range, "read").views).equals(data)).toBe(true);
        memory.zeroRange(range);
        expect(listed().some(Boolean)).toBe(false);
      }),
    );
  });

  test("a bad page or too few pages are refused before anything is written", () => {
    const memory = severalRegions();
    const data = new Uint8Array(2 * PAGE).fill(1);
    expect(() => memory.writeRange(new PagedRange(0, 2 * PAGE, [0, 5]), data)).toThrow(GuestMemoryError);
    expect(() => memory.writeRange(new PagedRange(0, PAGE, [0, 1]), data)).toThrow(GuestError);
    expect(() => new PagedRange(1, PAGE, [0])).toThrow(GuestError);
    expect(memory.readU8(0)).toBe(0);
  });

  test("probing and locking check each page's access", () => {
    const memory = severalRegions();
    memory.probePages([0, 4]);
    expect(() => memory.probePages([0, 4], "write")).toThrow("probe of 4 KiB at 0x4000");
    expect(() => memory.lockPages([0, 5])).toThrow("lock of 4 KiB at 0x5000");
    Atomics.store(memory.lockPages([3, 0]).words(1), 1, 42);
    expect(memory.readU32(4)).toBe(42);
  });
});

describe("page states", () => {
  const locked = (memory) => memory.lockRange(new PagedRange(0, 1, [1]), "write");
  test.each(
    Object.entries({
      write: (memory) => memory.write(PAGE, Uint8Array.of(1)),
      fill: (memory) => memory.fill(PAGE, 1, 1),
      writeU32: (memory) => memory.writeU32(PAGE, 1),
      writeU64: (memory) => memory.writeU64(PAGE, 1n),
      compareExchange: (memory) => memory.compareExchangeU32(PAGE, 0, 1),
      zeroRange: (memory) => memory.zeroRange(new PagedRange(0, 1, [1])),
      lockedRange: (memory) => locked(memory).markWritten(),
      lockedPages: (memory) => memory.lockPages([1]).markWritten(0),
    }),
  )("%s dirties its page alone, and has translated code there dropped", (_, write) => {
    const memory = GuestMemory.allocate(3 * PAGE);
    const bytes = new Uint8Array(memory.shared);
    const first = abi.RAM_BASE / PAGE;
    const states = bytes.subarray(abi.PAGE_STATES + first, abi.PAGE_STATES + first + 3);
    new Uint32Array(memory.shared, abi.PAGE_USERS + first * 4, 3).fill(0b101);
    memory.readU8(0);
    expect(bytes[abi.STALE_PENDING]).toBe(0);
    write(memory);
    expect([...states]).toEqual([abi.PAGE_ACCESSED, abi.PAGE_ACCESSED | abi.PAGE_DIRTY, 0]);
    const marks = [0, 1, 2].map((vp) => bytes[abi.STALE_PAGES + vp * abi.STALE_PAGES_SIZE + first / 8]);
    const pending = [0, 1, 2].map((vp) => bytes[abi.STALE_PENDING + vp * abi.STALE_PENDING_SIZE]);
    const group = 1 << (first >> abi.STALE_GROUP_SHIFT);
    expect({ marks, pending }).toEqual({ marks: [0b10, 0, 0b10], pending: [group, 0, group] });
  });
});

test("regions read back as published, and bad ones are refused", () => {
  const { shared } = severalRegions();
  for (const bad of [[region(0, 2, 0), region(PAGE, 1, 2)], [region(1, 1, 0)], [region(0, 1, -1)], [region(0, 7, 0)]]) {
    expect(() => publishRegions(shared, bad)).toThrow(ConfigError);
  }
  expect(publishedRegions(shared)).toEqual(REGIONS);
});
