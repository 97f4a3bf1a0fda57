import { expect, test } from "vitest";
import { CR0, CR2, CR3, CR4, EFER } from "../../src/abi/vp.ts";
import {
  CODE,
  CODE_32,
  CODE_64,
  DATA,
  describeMachine,
  DONE,
  FLAG,
  GDT,
  GP,
  PAGE_DIRECTORY,
  PAGE_ROOT,
  PAGE_TABLE,
  PF,
  STACK,
  TARGET,
  UD,
} from "./bare-machine.ts";

const [P, W, U, ACCESSED, DIRTY, LARGE, GLOBAL, NX] = [1n, 2n, 4n, 0x20n, 0x40n, 0x80n, 0x100n, 1n << 63n];
const [PSE, PAE, PGE, SMEP, SMAP] = [0x10, 0x20, 0x80, 0x10_0000, 0x20_0000];
const [WP, PG] = [0x1_0000n, 0x8000_0000];
const DATA_ENTRY = PAGE_TABLE + (DATA >> 12) * 8;
const ACCESSES = { read: "mov (%rbx), %al", write: "mov %al, 8(%rbx)", fetch: "jmp *%rbx" };

describeMachine("4-level paging", "long", (pc) => {
  /** The error code of an access to DATA, if it faults. */
  function errorOf(access, start = {}) {
    pc.write(DATA, 1, [0xcd, DONE]);
    return pc.run(ACCESSES[access], { rbx: DATA, ...start }).code;
  }

  test.each([
    ["an absent page", 0n, "read", false, 0],
    ["an absent page", 0n, "write", true, 6],
    ["an absent page", 0n, "fetch", false, 0x10],
    ["the kernel's page", P | W, "read", true, 5],
    ["a read-only page", P | U, "write", true, 7],
    ["a read-only page", P | U, "write", false, 3],
    ["a page without execution", P | U | NX, "fetch", true, 0x15],
    ["a page without execution", P | U | NX, "read", true, undefined],
    ["a page with a reserved bit", P | U | (1n << 51n), "read", false, 9],
  ])("%s (%s), on a %s with user %s", (_, bits, access, user, code) => {
    pc.setPage(DATA, bits);
    expect(errorOf(access, { user })).toBe(code);
  });

  test("without CR0.WP the kernel writes to read-only pages, until it sets the bit", () => {
    pc.setPage(DATA, P);
    const cr0 = pc.field(CR0);
    pc.setField(CR0, cr0 & ~WP);
    expect(pc.run("mov %al, (%rbx); mov %rax, %cr0; here: mov %al, (%rbx)", { rbx: DATA, rax: cr0 })).toMatchObject({ code: 3, at: 0 });
  });

  test("a read sets the accessed bit, and a write after it the dirty bit", () => {
    pc.run(`mov ${DATA}, %al; mov ${DATA_ENTRY}, %rcx; mov %al, ${DATA}; mov ${DATA_ENTRY}, %rdx`);
    expect(["rcx", "rdx"].map((name) => pc.register(name) & (ACCESSED | DIRTY))).toEqual([ACCESSED, ACCESSED | DIRTY]);
    expect(pc.ram.readBigUInt64LE(PAGE_DIRECTORY) & (ACCESSED | DIRTY)).toBe(ACCESSED);
  });

  test("a store across two pages writes nothing if the second faults", () => {
    expect(pc.run(`mov %rax, ${STACK - 4}`, { user: true, rax: -1 }).vector).toBe(PF);
    expect([pc.field(CR2), ...pc.read(STACK - 4, 4, 1)]).toEqual([BigInt(STACK), 0]);
  });

  test("SMEP keeps the kernel from running user pages", () => {
    pc.setPage(CODE, P);
    expect(errorOf("fetch")).toBe(undefined);
    pc.setBits(CR4, SMEP);
    expect(errorOf("fetch")).toBe(0x11);
  });

  test("SMAP opens user pages between STAC and CLAC, but never for descriptor tables", () => {
    pc.setBits(CR4, SMAP);
    const start = { rbx: DATA, rsp: STACK + 0x800 };
    expect(pc.run("stac; mov %al, (%rbx); clac; here: mov (%rbx), %al", start)).toMatchObject({ code: 1, at: 0 });
    expect(pc.run("stac", { user: true }).vector).toBe(UD);
    pc.setPage(GDT, P | W | U);
    expect(() => pc.run("nop", { ...start, flags: FLAG.ac })).toThrow("stopped");
  });

  test.each([
    ["INVLPG", GLOBAL, "invlpg (%rbx)"],
    ["a write to CR3", 0n, "mov %cr3, %rax; mov %rax, %cr3"],
    ["a change of CR4.PGE", GLOBAL, `mov %cr4, %rax; xor $${PGE}, %eax; mov %rax, %cr4`],
  ])("%s drops a translation", (_, global, flush) => {
    pc.setBits(CR4, PGE);
    pc.setPage(DATA, P | global);
    expect(pc.run(`mov (%rbx), %al; movq $0, ${DATA_ENTRY}; ${flush}; here: mov (%rbx), %al`, { rbx: DATA })).toMatchObject({
      vector: PF,
      at: 0,
    });
  });

  test("INVLPG anywhere in a large page drops all of it", () => {
    pc.write(PAGE_DIRECTORY + 8, 8, [P | LARGE]);
    const source = `mov 0x206000, %al; movq $0, ${PAGE_DIRECTORY + 8}; invlpg 0x3ff000; here: mov 0x206000, %al`;
    expect(pc.run(source)).toMatchObject({ vector: PF, at: 0 });
  });

  test("32-bit code can leave long mode, and 64-bit code cannot", () => {
    const stopPaging = (register) => `mov %cr0, %${register}; btr $31, %eax; here: mov %${register}, %cr0`;
    expect(pc.run(stopPaging("rax"))).toMatchObject({ vector: GP, at: 0 });
    pc.execute(`${stopPaging("eax")}; hlt`, { bits: 32 });
    expect(pc.field(EFER) & 0x500n).toBe(0x100n);
  });
});

describeMachine("paging outside long mode", "protected", (pc) => {
  const ROOT = 0x1_8000;

  test("32-bit paging has 4 MiB pages with CR4.PSE", () => {
    pc.write(ROOT, 4, [P | W | LARGE, P | LARGE]);
    pc.write(DATA, 4, [42]);
    pc.setBits(CR4, PSE);
    pc.setField(CR3, ROOT);
    const source = `mov %cr0, %eax; or $${PG}, %eax; mov %eax, %cr0; mov (%ebx), %ecx; here: mov %ecx, (%ebx)`;
    expect(pc.run(source, { rbx: 0x40_0000 + DATA })).toMatchObject({ vector: PF, code: 3, at: 0 });
    expect(pc.register("rcx")).toBe(42n);
  });

  test("PAE paging has the no-execute bit", () => {
    pc.write(ROOT + 32, 8, [PAGE_DIRECTORY | 1]);
    pc.setPage(DATA, P | NX);
    pc.setField(CR3, ROOT + 32);
    pc.setBits(CR4, PAE);
    pc.setBits(CR0, PG);
    expect(pc.run(`mov ${DATA}, %eax`).code).toBe(9);
    pc.setBits(EFER, 0x800);
    expect(pc.run("jmp *%ebx", { rbx: DATA }).code).toBe(0x11);
  });

  test("long mode starts with paging, and needs PAE", () => {
    const source = `mov $0xc0000080, %ecx; mov $0x100, %eax; wrmsr; mov %cr0, %eax; or $${PG}, %eax; here: mov %eax, %cr0
      ljmp $${CODE_64}, $${TARGET}; target; .code64; mov $-1, %rbx; hlt`;
    pc.setField(CR3, PAGE_ROOT);
    expect(pc.run(source)).toMatchObject({ vector: GP, at: 0, cs: CODE_32 });
    pc.setBits(CR4, PAE);
    pc.execute(source);
    expect([pc.field(EFER), pc.register("rbx")]).toEqual([0x500n, 2n ** 64n - 1n]);
  });
});
