import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { ConfigError } from "../base/errors.ts";
import { GiB, MiB } from "../base/size.ts";
import { GuestMemory } from "../memory/guest-memory.ts";
import { machineLayout } from "../memory/layout.ts";
import { findOverlap } from "../memory/range.ts";
import { createMachineMemory, sharedBuffer } from "../memory/shared-memory.ts";
import { loadBootImage } from "./boot-image.ts";
import { prepareKernel } from "./kernel.ts";
import { bzImage, compress, COMPRESSORS, elf, multibootHeader } from "./testing/kernels.ts";

fc.configureGlobal({ seed: 1 });

const START = 16 * MiB;
const SEGMENTS = [
  { address: START, virtual: 0xffff_ffff_8100_0000n, data: Buffer.from("text") },
  { address: START + 2 * MiB, virtual: 0, data: Buffer.from("data"), size: 0x1000 },
];
const VMLINUX = elf({ segments: SEGMENTS, entry: START });
const BZIMAGE = bzImage(compress(COMPRESSORS.lz4, VMLINUX));
const prepare = (options, size = 128 * MiB) => prepareKernel({ kernelName: "vmlinuz", ...options }, machineLayout(size));

async function boot(options, size = 128 * MiB) {
  const image = await prepare(options, size);
  expect(findOverlap(image.segments)).toBeUndefined();
  const memory = new GuestMemory("ram", sharedBuffer(createMachineMemory(machineLayout(size))));
  // What an earlier boot left.
  memory.fill(0, 0xcc, MiB);
  memory.fill(START + 2 * MiB, 0xcc, 0x1000);
  const state = loadBootImage(memory, image);
  const read = (address, length) => Buffer.from(memory.readBytes(Number(address), length));
  const text = (address) => read(address, 4096).toString().split("\0")[0];
  return { format: image.format, state, read, text };
}

describe("Linux", () => {
  test.each(Object.keys(COMPRESSORS))("a bzImage packed with %s is entered past its decompressor", async (name) => {
    const { format, state, read } = await boot({ kernel: bzImage(compress(COMPRESSORS[name], VMLINUX)) });
    expect([format, state.rip, read(START, 4).toString()]).toEqual([`Linux bzImage, ${name}`, BigInt(START), "text"]);
    expect(read(START + 2 * MiB, 0x1000)).toEqual(Buffer.concat([Buffer.from("data")], 0x1000));
  });

  test("one packed in another way is left to its own decompressor", async () => {
    const kernel = bzImage(compress("bzip2", VMLINUX));
    const { state, read } = await boot({ kernel });
    expect([state.rip, read(START, kernel.length - 1024)]).toEqual([BigInt(START + 0x200), kernel.subarray(1024)]);
  });

  test("a vmlinux may be gzipped, and may give a virtual entry point", async () => {
    const kernel = compress("gzip", elf({ segments: SEGMENTS, entry: 0xffff_ffff_8100_0002n }));
    expect((await boot({ kernel })).state.rip).toBe(BigInt(START + 2));
  });

  test.each([
    ["bzImage", BZIMAGE, 128 * MiB],
    ["vmlinux", VMLINUX, 3 * GiB],
  ])("a %s finds its command line, initrd, memory map, tables and seed", async (_, kernel, size) => {
    const initrd = Buffer.alloc(5000, "initrd");
    const { state, read, text } = await boot({ kernel, initrd, cmdline: "console=ttyS0 é" }, size);
    const params = read(state.rsi, 4096);
    expect([params.toString("latin1", 0x202, 0x206), params[0x210]]).toEqual(["HdrS", 0xff]);
    expect(text(params.readUInt32LE(0x228))).toBe("console=ttyS0 é");
    expect(params.readUInt32LE(0x218)).toBe(Math.min(size, 2 * GiB) - 8192);
    expect(read(params.readUInt32LE(0x218), params.readUInt32LE(0x21c))).toEqual(initrd);
    const e820 = Array.from({ length: params[0x1e8] }, (_, index) =>
      [0, 8, 16].map((field) => params.readUInt32LE(0x2d0 + index * 20 + field)),
    );
    expect(e820).toEqual([
      [0, 0xa_0000, 1],
      [0xa_0000, 0x6_0000, 2],
      [MiB, size - MiB, 1],
    ]);
    expect([read(params.readUInt32LE(0x70), 8).toString(), read(0xf_0000, 5).toString()]).toEqual(["RSD PTR ", "_SM3_"]);
    const seed = read(params.readUInt32LE(0x250), 48);
    expect([seed.readBigUInt64LE(0), seed.readUInt32LE(8), seed.readUInt32LE(12)]).toEqual([0n, 9, 32]);
    expect(new Set(seed.subarray(16)).size).toBeGreaterThan(8);
  });

  test("each load of one image has a seed of its own", async () => {
    const image = await prepare({ kernel: BZIMAGE });
    const memory = GuestMemory.allocate(128 * MiB);
    const seed = () => memory.readBytes(memory.readU32(Number(loadBootImage(memory, image).rsi) + 0x250) + 16, 32);
    expect(seed()).not.toEqual(seed());
  });

  test("it starts in long mode, with 4 GiB mapped to itself and a GDT that matches its segments", async () => {
    const { state, read } = await boot({ kernel: BZIMAGE });
    expect(state).toMatchObject({ cr4: 0x20n, efer: 0x500n, rflags: 2n, cs: { selector: 0x10 }, ss: { selector: 0x18 } });
    expect(state.cr0 & 0x8000_0001n).toBe(0x8000_0001n);
    expect(read(state.gdtr.base + 0x10n, 16).toString("hex")).toBe("ffff0000009baf00ffff00000093cf00");
    for (const address of [0n, BigInt(START), 0xffe0_0000n]) {
      const step = (table, shift) => read((table & ~0xfffn) + ((address >> shift) & 511n) * 8n, 8).readBigUInt64LE();
      expect([39n, 30n, 21n].reduce(step, state.cr3)).toBe(address | 0x83n);
    }
  });
});

describe("Multiboot", () => {
  const segments = [{ address: 4 * MiB, data: multibootHeader(3), size: 0x2800 }];

  test.each([32, 64])("an ELF%i kernel gets its command line, module and memory map", async (bits) => {
    const kernel = elf({ bits, segments, entry: 4 * MiB + 12 });
    const options = { kernel, kernelName: "tests/my apic.flat", initrd: Buffer.from("A=1"), cmdline: "-v" };
    const { state, read, text } = await boot(options);
    expect(state).toMatchObject({ rax: 0x2bad_b002n, rip: 0x40_000cn, cr0: 0x11n, efer: 0n, cs: { attributes: 0xc09b } });
    const field = (offset) => read(state.rbx, 128).readUInt32LE(offset);
    expect([0, 4, 8, 20, 44].map(field)).toEqual([0x24d, 640, 127 * 1024, 1, 3 * 24]);
    expect([text(field(16)), text(field(64))]).toEqual(["my_apic.flat -v", "tabvisor"]);
    const module = read(field(24), 8);
    expect([module.readUInt32LE(0), module.readUInt32LE(4), text(0x40_3000)]).toEqual([0x40_3000, 0x40_3003, "A=1"]);
    const last = read(field(48) + 48, 24);
    expect([0, 4, 12, 20].map((offset) => last.readUInt32LE(offset))).toEqual([20, MiB, 127 * MiB, 1]);
  });

  test("a flat kernel is loaded by the addresses in its header, and boot data keeps out of its way", async () => {
    const header = multibootHeader(1 << 16, 0x7004, 0x7000, 0, 0x9000, 0x7024);
    const { state, text } = await boot({ kernel: Buffer.concat([Buffer.from("skipkeep"), header, Buffer.from("code")]) });
    expect([text(0x7000).slice(0, 4), text(state.rip)]).toEqual(["keep", "code"]);
  });
});

describe("what cannot boot", () => {
  const at = (address) => elf({ segments: [{ address, data: Buffer.from("x") }], entry: address });
  const arm64 = Buffer.concat([Buffer.alloc(0x38), Buffer.from("ARMd")], 4096);

  test.each([
    ["vmlinuz is empty", { kernel: Buffer.alloc(0) }],
    ["vmlinuz is not a kernel", { kernel: Buffer.from("<html>Not found</html>") }],
    ["built for ARM64", { kernel: arm64 }],
    ["built for ARM64", { kernel: compress("gzip", arm64) }],
    ["built for RISC-V", { kernel: elf({ segments: SEGMENTS, entry: START, machine: 243 }) }],
    ["built for ARM,", { kernel: elf({ bits: 32, segments: [{ address: MiB, data: multibootHeader(0) }], entry: MiB, machine: 40 }) }],
    ["built for 32-bit x86", { kernel: bzImage(VMLINUX, { loadFlags64: 0 }) }],
    ["too old", { kernel: bzImage(VMLINUX, { version: 0x203 }) }],
    ["lz4 data does not unpack", { kernel: bzImage(compress(COMPRESSORS.lz4, VMLINUX).fill(0xff, 8, 20)) }],
    ["128 MiB of memory is too little for vmlinuz: loading needs 216 MiB", { kernel: bzImage(VMLINUX, { initSize: 200 * MiB }) }],
    ["too little for the kernel and the initrd: loading needs 130 MiB", { kernel: BZIMAGE, initrd: new Uint8Array(110 * MiB) }],
    ["not usable RAM", { kernel: at(0xb_0000) }],
    ["takes at most 2047", { kernel: BZIMAGE, cmdline: "x".repeat(2048) }],
    ["unknown Multiboot features: 0x8", { kernel: multibootHeader(8) }],
  ])("%s", async (message, options) => {
    await expect(prepare(options)).rejects.toMatchObject({ name: "ConfigError", message: expect.stringContaining(message) });
  });

  test.each([
    ["bzImage", BZIMAGE],
    ["vmlinux", VMLINUX],
  ])("a %s cut anywhere is called truncated", async (_, kernel) => {
    for (let length = 4; length < kernel.length; length += 7) {
      await expect(prepare({ kernel: kernel.subarray(0, length) })).rejects.toThrow("vmlinuz is truncated");
    }
  });

  test.each([
    ["bzImage", BZIMAGE, 0x1f1, 0x268],
    ["vmlinux", VMLINUX, 0, 176],
    ["flat Multiboot kernel", multibootHeader(1 << 16, MiB, MiB, 0, 0, MiB), 12, 31],
  ])("a %s with a damaged header is refused or stays within RAM", (_, original, min, max) => {
    const changes = fc.array(fc.tuple(fc.integer({ min, max }), fc.nat(255)), { minLength: 1, maxLength: 3 });
    return fc.assert(
      fc.asyncProperty(changes, async (list) => {
        const kernel = Buffer.from(original);
        for (const [offset, value] of list) kernel[offset] = value;
        const result = await prepare({ kernel }).catch((error) => error);
        if (result instanceof Error) expect(result).toBeInstanceOf(ConfigError);
        else expect(result.segments.every(({ start, end }) => start >= 0 && end <= 128 * MiB)).toBe(true);
      }),
      { numRuns: 300 },
    );
  });
});
