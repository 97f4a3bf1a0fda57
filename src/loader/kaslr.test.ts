import { expect, test } from "vitest";
import { GiB, MiB } from "../base/size.ts";
import { machineLayout } from "../memory/layout.ts";
import { findOverlap } from "../memory/range.ts";
import { prepareKernel } from "./kernel.ts";
import { bzImage, elf, words } from "./testing/kernels.ts";

const START = 16 * MiB;
const LINKED = 0x8100_0000;
const SIZE = 4 * MiB;
/** A 64-bit address, a 32-bit one, and a distance to something that does not move. */
const TEXT = words(LINKED, 0xffff_ffff, LINKED, 0x7000_0000);
const VMLINUX = elf({ segments: [{ address: START, data: TEXT }], entry: START });
const THREE_LISTS = words(0, LINKED, 0, LINKED + 12, 0, LINKED + 8);
const kernelWith = (table, options?) => bzImage(Buffer.concat([VMLINUX, table]), options);
const KERNEL = kernelWith(THREE_LISTS);

async function place({ kernel = KERNEL, memory = 128 * MiB, ...options } = {}) {
  const { segments, state, format } = await prepareKernel({ kernel, ...options }, machineLayout(memory));
  const [text, params] = ["kernel", "boot parameters"].map((name) => segments.find((each) => each.name === name));
  const bytes = Buffer.from(text.bytes);
  expect(findOverlap(segments.map((each) => (each === text ? { ...each, end: each.start + SIZE } : each)))).toBeUndefined();
  const virtual = Number(bytes.readBigUInt64LE(0) - 0xffff_ffff_8100_0000n);
  return {
    format,
    physical: text.start,
    entry: Number(state.rip),
    virtual,
    narrow: bytes.readUInt32LE(8),
    inverse: bytes.readUInt32LE(12),
    flags: params.bytes[0x211],
  };
}

/** Where 200 boots put the kernel, in MiB. That many miss one of four places once in 10^24 runs. */
async function places(options) {
  const boots = await Promise.all(Array.from({ length: 200 }, () => place(options)));
  return [...new Set(boots.map(({ physical }) => physical / MiB))].sort((a, b) => a - b);
}

test("each boot has its own physical and virtual address, and every listed word follows", async () => {
  const boots = await Promise.all(Array.from({ length: 20 }, () => place()));
  for (const boot of boots) {
    expect(boot).toMatchObject({ entry: boot.physical, narrow: LINKED + boot.virtual, inverse: 0x7000_0000 - boot.virtual, flags: 3 });
    expect([boot.virtual % (2 * MiB), boot.virtual >= 0 && START + boot.virtual + SIZE <= GiB]).toEqual([0, true]);
  }
  for (const kind of ["physical", "virtual"]) expect(new Set(boots.map((boot) => boot[kind])).size).toBeGreaterThan(3);
});

test("the table of a newer kernel has no inverse list", async () => {
  const boot = await place({ kernel: kernelWith(words(0, LINKED, 0, LINKED + 8)) });
  expect(boot).toMatchObject({ narrow: LINKED + boot.virtual, inverse: 0x7000_0000, flags: 3 });
});

test.each([
  ["nokaslr", { cmdline: "quiet nokaslr" }],
  ["no table", { kernel: kernelWith(words()) }],
])("with %s, the kernel is where it was linked", async (_, options) => {
  expect(await place(options)).toMatchObject({ physical: START, entry: START, virtual: 0, flags: 1 });
});

test.each([
  ["four lists", words(0, 0, 0, 0, LINKED)],
  ["a word outside the kernel", words(0, LINKED + 12, 0, LINKED)],
])("a table with %s is left to the kernel's decompressor", async (_, table) => {
  expect((await place({ kernel: kernelWith(table) })).format).toBe("Linux bzImage, self-extracting");
});

test.each([
  ["mem=26M", [16, 18, 20, 22]],
  ["memmap=0x1800000 -- mem=20M", [16, 18, 20]],
  ['mem=32m memmap="2M$20M,1K!26M"', [16, 22, 28]],
  ["memmap=exactmap memmap=640K@0 memmap=6M@64M", [64, 66]],
  ["mem=8M", [16]],
])("%s limits where the kernel goes", async (cmdline, expected) => {
  expect(await places({ cmdline })).toEqual(expected);
});

test("the kernel keeps its alignment, and stays clear of the initrd and of the pages of 1 GiB that are asked for", async () => {
  expect(await places({ kernel: kernelWith(THREE_LISTS, { alignment: 16 * MiB }), initrd: new Uint8Array(62 * MiB) })).toEqual([
    16, 32, 48,
  ]);
  expect((await places({ memory: 3 * GiB, cmdline: "hugepagesz=1G hugepages=2" })).at(-1)).toBeLessThan(1024);
});
