import { expect, test } from "vitest";
import { MiB } from "../base/size.ts";
import { GuestMemory } from "../memory/guest-memory.ts";
import { AddressSpace } from "./address-space.ts";

const PAGING = 0x8000_0001n;
const LONG = { cr0: PAGING, cr3: 0x2000n, cr4: 0x20n, efer: 0x500n };
const KERNEL = 0xffff_ffff_8000_0000n;

function memoryWith(entries, width = 8) {
  const memory = GuestMemory.allocate(8 * MiB);
  for (const [gpa, value] of entries) memory[width === 8 ? "writeU64" : "writeU32"](gpa, width === 8 ? BigInt(value) : value);
  return memory;
}

/** Two read-only pages in the wrong order, a device's page, and a large page. */
const kernelTables = () => [
  [0x2000 + 511 * 8, 0x4001],
  [0x4000 + 510 * 8, 0x5001],
  [0x5000, 0x6001],
  [0x5008, 0x40_0081],
  [0x6000, 0x8000_0000_0000_9001n],
  [0x6008, 0x8001],
  [0x6010, 0xfee0_0001],
];

test("four levels lead to small and large pages, and a walk leaves the tables as they were", () => {
  const memory = memoryWith(kernelTables());
  const space = new AddressSpace(memory, LONG);
  expect([0x123n, 0x1fffn, 0x3000n, 0x21_2345n].map((offset) => space.translate(KERNEL + offset))).toEqual([
    0x9123,
    0x8fff,
    undefined,
    0x41_2345,
  ]);
  expect(space.translate(KERNEL & 0xffff_ffff_ffffn)).toBeUndefined();
  expect(space.write(KERNEL + 0xffen, Uint8Array.of(1, 2, 3, 4))).toBe(true);
  expect([memory.readU16(0x9ffe), memory.readU16(0x8000)]).toEqual([0x201, 0x403]);
  expect([...space.read(KERNEL + 0xfffn, 2)]).toEqual([2, 3]);
  for (const [gpa, value] of kernelTables()) expect(memory.readU64(gpa)).toBe(BigInt(value));
});

test("a read ends before a device, and a write that would reach one changes nothing", () => {
  const memory = memoryWith(kernelTables());
  const space = new AddressSpace(memory, LONG);
  expect(space.read(KERNEL + 0x1ff0n, 32)).toHaveLength(16);
  expect(space.write(KERNEL + 0x1fffn, Uint8Array.of(1, 2))).toBe(false);
  expect(memory.readU8(0x8fff)).toBe(0);
});

test("the kernel can be read while a program runs under page table isolation", () => {
  const entryArea = (root) => [root + 508 * 8, 0x7001];
  const paired = memoryWith([...kernelTables(), entryArea(0x2000), entryArea(0x3000)]);
  expect(new AddressSpace(paired, { ...LONG, cr3: 0x3000n }).translate(KERNEL)).toBe(0x9000);
  expect(new AddressSpace(memoryWith(kernelTables()), { ...LONG, cr3: 0x3000n }).translate(KERNEL)).toBeUndefined();
});

test("32-bit paging, PAE and no paging", () => {
  const narrow = memoryWith(
    [
      [0x1000 + 0x300 * 4, 0x2001],
      [0x2004, 0x7001],
      [0x1004, 0x40_0081],
    ],
    4,
  );
  const legacy = new AddressSpace(narrow, { cr0: PAGING, cr3: 0x1000n, cr4: 0x10n, efer: 0n });
  expect([legacy.translate(0xc000_1004n), legacy.translate(0x7f_ffffn)]).toEqual([0x7004, 0x7f_ffff]);
  const wide = memoryWith([
    [0x1020 + 3 * 8, 0x2001],
    [0x2000, 0x20_0081],
  ]);
  expect(new AddressSpace(wide, { cr0: PAGING, cr3: 0x1020n, cr4: 0x20n, efer: 0n }).translate(0xc000_1004n)).toBe(0x20_1004);
  expect(new AddressSpace(wide, { ...LONG, cr0: 1n }).translate(0x1234n)).toBe(0x1234);
});
