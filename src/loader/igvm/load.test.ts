import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { GiB, MiB } from "../../base/size.ts";
import { nativeContext, packLinux, readIgvm, vsmContext, writeIgvm } from "../../igvm.ts";
import { GuestMemory } from "../../memory/guest-memory.ts";
import { machineLayout } from "../../memory/layout.ts";
import { createMachineMemory, sharedBuffer } from "../../memory/shared-memory.ts";
import { loadBootImage } from "../boot-image.ts";
import { longModeState } from "../entry-state.ts";
import { bzImage, elf, words } from "../testing/kernels.ts";
import { igvmImage } from "./load.ts";
import * as make from "./testing/files.ts";

const { area, context, file, identityTables, insert, LARGE, page, PAGE, platform, region, required, tableRegion } = make;

const plan = (igvm, { size = 128 * MiB, ...options } = {}) =>
  igvmImage(readIgvm(writeIgvm(igvm)), { layout: machineLayout(size) }, options);
const memory = new GuestMemory("ram", sharedBuffer(createMachineMemory(machineLayout(3 * GiB))));
const load = (igvm, options) => loadBootImage(memory, plan(igvm, options));
const text = (address, length) => Buffer.from(memory.readBytes(Number(address), length)).toString();
const second = { compatibilityMask: 2 };

/** Walks the page tables in memory as the processor would. */
function translate(cr3, address) {
  let entry = Number(cr3);
  for (let level = 3; ; level--) {
    const span = PAGE * 512 ** level;
    entry = Number(memory.readU64(entry - (entry % PAGE) + (Math.floor(address / span) % 512) * 8));
    if (entry % 2 === 0) return undefined;
    if (level === 0 || entry & 0x80) return entry - (entry % PAGE) + (address % span);
  }
}

describe("platforms", () => {
  test("only the chosen platform's headers are loaded, and native comes before VSM", () => {
    const pages = [page(LARGE, Buffer.from("vsm")), page(LARGE, Buffer.from("nat"), second)];
    const contexts = [context(vsmContext({ rip: 1n })), context(nativeContext({ rip: 2n }), second)];
    expect([load(file(platform("vsm"), platform("native", second), pages, contexts)).rip, text(LARGE, 3)]).toEqual([2n, "nat"]);
    expect([load(file(platform("vsm"), platform("sev", second), pages, contexts)).rip, text(LARGE, 3)]).toEqual([1n, "vsm"]);
  });

  test.each([
    ["native", nativeContext],
    ["vsm", vsmContext],
  ])("a %s context gives the processor its state", (type, encode) => {
    const state = { ...longModeState(0x1000, 0x2000), r15: 2n ** 63n, rip: 5n, idtr: { base: 7n, limit: 9 } };
    state.gs.base = 2n ** 40n;
    expect(plan(file(platform(type), context(encode(state)))).state).toEqual(state);
  });

  test.each([
    ["it needs AMD SEV-SNP or Intel TDX", make.confidentialFile()],
    ["it needs AMD SEV or AMD SEV-ES", file(platform("sev"), platform("sevEs", second))],
    ["it needs VTL2", file(platform("vsm", { highestVtl: 2 }), context(vsmContext({ rip: 0n }, 2)))],
    ["it needs ARM64", { ...file(platform("vsm")), architecture: "arm64" }],
    ["it needs version 2 of the native platform", file(platform("native", { platformVersion: 2 }))],
    ["no VP context", file(platform())],
    ["header 1 (vpContext): it has paging without protected mode", file(platform(), context(nativeContext({ cr0: 1n << 31n })))],
    ["header 2 (pageData): 0x8000000-0x8001000 is outside the machine's 128 MiB", file(platform(), context(), page(128 * MiB))],
    ["header 1 (requiredMemory): 0x0-0x10000000 is outside", file(platform(), required(0, 256 * MiB), context())],
    ["header 2 (parameterInsert): 0x0-0x10000000000 is outside", file(platform(), area(0, 2 ** 40), insert(0, 0), context())],
    ["header 2 (madt): its value takes", file(platform(), area(0), { type: "madt", area: 0, offset: PAGE - 8 }, insert(0, 0), context())],
  ])("%s", (message, igvm) => expect(() => plan(igvm)).toThrow(message));

  test("a VSM context may set the MTRRs, but no register that the loader does not know", () => {
    const setting = (name) => file(platform("vsm"), context(Buffer.concat([words(1), Buffer.of(0), words(name)], 36)));
    expect(plan(setting(0x8_000e)).format).toBe("IGVM, VSM");
    expect(() => plan(setting(0x7777))).toThrow("register 0x7777");
  });
});

describe("contents", () => {
  test("pages of both sizes, zero pages and error ranges replace what was in memory", () => {
    memory.fill(LARGE, 0xcc, 3 * LARGE);
    const errors = { type: "errorRange", gpa: BigInt(LARGE + PAGE), compatibilityMask: 1, size: PAGE };
    load(file(platform(), page(LARGE), errors, page(2 * LARGE, Buffer.alloc(LARGE, "ab"), { flags: ["large"] }), context()));
    expect([0, PAGE, 2 * PAGE].map((offset) => memory.readU8(LARGE + offset))).toEqual([0, 0, 0xcc]);
    expect([text(3 * LARGE - 2, 2), memory.readU8(3 * LARGE)]).toEqual(["ab", 0xcc]);
  });

  test("a parameter is written over its area's own data", () => {
    const parameter = { type: "commandLine", area: 7, offset: 2 };
    load(file(platform(), area(7, PAGE, { data: Buffer.from("........") }), parameter, insert(7, LARGE), context()), { cmdline: "hi" });
    expect(text(LARGE, 9)).toBe("..hi\0...\0");
  });

  test("the machine's tables are left out where the file has pages of its own", () => {
    const names = (gpa) => plan(file(platform(), page(gpa), context())).segments.map(({ name }) => name);
    expect([names(LARGE), names(0xf_0000)]).toEqual([
      ["BIOS data", "ACPI and SMBIOS", "page data"],
      ["BIOS data", "page data"],
    ]);
  });
});

describe("relocation", () => {
  const simple = (gpa, limits, ...more) =>
    file(platform(), region(gpa, LARGE, limits), page(gpa, Buffer.from("here")), more, context(nativeContext({ rip: BigInt(gpa) })));

  test.each([
    ["stays where it fits", simple(8 * MiB), 8 * MiB],
    ["comes down into RAM, past what is in use", simple(GiB, {}, page(LARGE), required(2 * LARGE, PAGE)), 3 * LARGE],
    ["rises to its minimum", simple(0, { minimum: 64 * MiB }), 64 * MiB],
    ["goes to its only base", simple(0, { minimum: 32 * MiB, maximum: 32 * MiB }), 32 * MiB],
  ])("a region %s", (_, igvm, base) => {
    const { rip } = load(igvm);
    expect([Number(rip), text(rip, 4)]).toEqual([base, "here"]);
  });

  test("only the registers that the flags name move", () => {
    const moved = (flags) => plan(simple(LARGE, { flags }), { base: 3 * LARGE }).state;
    expect(moved(["applyGdtr"])).toMatchObject({ rip: BigInt(LARGE), gdtr: { base: BigInt(2 * LARGE) } });
    expect(moved(["applyRip"])).toMatchObject({ rip: BigInt(3 * LARGE), gdtr: { base: 0n } });
  });

  test.each([
    ["aligned to 2 MiB", simple(0), MiB],
    ["stay within 0x0-0x1000000", simple(0, { maximum: 16 * MiB }), 16 * MiB],
    ["outside RAM", simple(0), GiB],
    ["is in use", simple(0, {}, page(LARGE + PAGE)), LARGE],
    ["no room for its 2 MiB", simple(0, { minimum: GiB }), undefined],
    ["no relocatable region", file(platform(), context()), 0],
  ])("a base is refused: %s", (message, igvm, base) => expect(() => plan(igvm, { base })).toThrow(message));

  const [CODE, TABLES, FIXED] = [2 * LARGE, 3 * LARGE, 2 * LARGE + 4 * PAGE];
  function paged(level, { spare = 8, alignment = PAGE * 512 ** level, code = CODE } = {}) {
    const addresses = [code, code + PAGE, FIXED, TABLES].map((address) => address - (address % (PAGE * 512 ** level)));
    const tables = identityTables(
      TABLES,
      addresses.map((address) => [address, level]),
    );
    const state = nativeContext({ ...longModeState(0, TABLES), rip: BigInt(code) });
    const regions = [region(code, 2 * PAGE, { alignment }), tableRegion(TABLES, tables.length + spare, tables.length)];
    return file(platform(), regions, tables, page(code, Buffer.from("code")), page(FIXED), context(state));
  }

  test.each([0, 1])("with pages of level %i, any base leaves the regions, and what stayed, mapped to themselves", (level) => {
    const step = PAGE * 512 ** level;
    const bases = fc.oneof(fc.nat((3 * GiB) / step - 4), fc.nat((8 * LARGE) / step)).map((index) => index * step);
    fc.assert(
      fc.property(
        bases.filter((base) => base > FIXED || base + 2 * PAGE <= FIXED),
        (base) => {
          const { rip, cr3 } = load(paged(level), { base, size: 3 * GiB });
          expect([Number(rip), text(rip, 4)]).toEqual([base, "code"]);
          for (const address of [base, base + PAGE, FIXED, Number(cr3)]) expect(translate(cr3, address)).toBe(address);
        },
      ),
      { seed: 1, numRuns: 60 },
    );
  });

  test("a mapping that only a moved region needed is gone from its old place", () => {
    expect(translate(load(paged(0), { base: 64 * MiB }).cr3, CODE)).toBeUndefined();
  });

  test("a 1 GiB page stays while the region is within it, moves by whole gigabytes, and allows nothing else", () => {
    const huge = paged(2, { alignment: PAGE, code: 0 });
    for (const base of [0x5000, 2 * GiB]) expect(translate(load(huge, { base, size: 3 * GiB }).cr3, base)).toBe(base);
    expect(() => plan(huge, { base: 1.5 * GiB, size: 3 * GiB })).toThrow("header 1 (relocatableRegion): it moves by 0x60000000");
  });

  test("a page table region without room for a new table is named", () => {
    expect(() => plan(paged(0, { spare: 0 }), { base: 64 * MiB })).toThrow("header 2 (pageTableRegion): it has no unused page");
  });
});

describe("packed Linux", () => {
  const segments = [
    { address: 16 * MiB + 100, data: Buffer.alloc(2 * PAGE, "t") },
    { address: 16 * MiB + 2 * PAGE + 100, data: Buffer.from("data"), size: 3 * PAGE },
  ];
  const kernel = bzImage(elf({ segments, entry: 16 * MiB + 100 }));

  test("segments that share a page, and the initrd, arrive whole", async () => {
    const state = load(await packLinux({ kernel, initrd: Buffer.from("initrd") }));
    expect(text(16 * MiB + 99, 2 * PAGE + 6)).toBe(`\0${"t".repeat(2 * PAGE)}data\0`);
    expect(text(memory.readU32(Number(state.rsi) + 0x218), 6)).toBe("initrd");
  });

  test("the loader's command line follows the file's, up to the kernel's limit", async () => {
    const igvm = await packLinux({ kernel, cmdline: "quiet" });
    const { rsi } = load(igvm, { cmdline: "x".repeat(2041) });
    expect(text(memory.readU32(Number(rsi) + 0x228), 2048)).toBe(`quiet ${"x".repeat(2041)}\0`);
    expect(() => plan(igvm, { cmdline: "x".repeat(2042) })).toThrow("(commandLine)");
  });

  test("too little memory for the kernel's workspace is an error", async () => {
    const igvm = await packLinux({ kernel: bzImage(elf({ segments, entry: 16 * MiB + 100 }), { initSize: 200 * MiB }) });
    expect(() => plan(igvm)).toThrow(/requiredMemory.*outside the machine's 128 MiB/);
  });
});

test("a large file is read and planned without a copy of its data", () => {
  const data = Buffer.alloc(PAGE, 1);
  const pages = Array.from({ length: (20 * MiB) / PAGE }, (_, index) => page(LARGE + 2 * index * PAGE, data));
  const bytes = writeIgvm(file(platform(), pages, context()));
  const { segments } = igvmImage(readIgvm(bytes), { layout: machineLayout(128 * MiB) });
  expect(segments.filter((segment) => segment.bytes.buffer === bytes.buffer)).toHaveLength(pages.length);
});
