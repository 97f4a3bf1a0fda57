import { expect, test } from "vitest";
import { KERNEL_GS_BASE, LSTAR, SFMASK, STAR, SYSENTER_CS, SYSENTER_EIP, SYSENTER_ESP, TSC_AUX } from "../../src/abi/msrs.ts";
import { CR0, CR4, EFER, MXCSR, VECTOR_SIZE, XCR0, XMM } from "../../src/abi/vp.ts";
import {
  CODE,
  CODE_64,
  DATA,
  DATA_32,
  describeMachine,
  DONE,
  FLAG,
  GP,
  KERNEL_STACK,
  NM,
  PF,
  STACK,
  TARGET,
  UD,
  USER_CODE_32,
  USER_CODE_64,
  USER_DATA,
} from "./bare-machine.ts";

const OSXSAVE = 0x4_0000;
const NOT_CANONICAL = 1n << 47n;

describeMachine("control registers and MSRs", "long", (pc) => {
  const writeMsr = (rcx, value) => pc.run("wrmsr", { rcx, rax: value & 0xffff_ffffn, rdx: value >> 32n }).vector;

  test.each([
    ["cr0", 0x1_8005_0033n],
    ["cr0", 0x8005_0032n],
    ["cr0", 0xa005_0033n],
    ["cr3", 1n << 40n],
    ["cr4", 0x600n],
    ["cr4", 0x1620n],
    ["cr4", 0x2_0620n],
    ["cr8", 16n],
  ])("%s refuses %s", (register, rax) => {
    expect(pc.run(`mov %rax, %${register}`, { rax })).toMatchObject({ vector: GP, code: 0, at: 0 });
  });

  // oxfmt-ignore
  test.each([
    "mov %cr0, %rax", "mov %rax, %cr2", "lmsw %ax", "clts", "invlpg (%rax)", "wbinvd", "invd", "hlt", "rdmsr", "wrmsr", "rdpmc",
    "lgdt (%rsp)", "lidt (%rsp)", "lldt %ax", "ltr %ax", "swapgs", "sysretq",
  ])("%s is privileged", (instruction) => {
    expect(pc.run(instruction, { user: true, rsp: DATA, rcx: 0x10 })).toMatchObject({ vector: GP, code: 0, at: 0 });
  });

  test("CR1 does not exist, and LMSW cannot clear PE", () => {
    expect(pc.run("mov %cr1, %rax").vector).toBe(UD);
    pc.run("lmsw %ax; smsw %ebx; clts; smsw %ecx", { rax: 8 });
    expect([pc.register("rbx"), pc.register("rcx")]).toEqual([0x8005_0039n, 0x8005_0031n]);
  });

  // oxfmt-ignore
  test.each([
    [0x174, 0x1234n, undefined], [0x175, 0x1234_5678_9abcn, NOT_CANONICAL], [0x176, 0x1234_5678_9abcn, NOT_CANONICAL],
    [0x200, 0xc000_0000n, 2n], [0x20f, 0xff_c000_0800n, 1n << 40n], [0x26f, 0x0606_0505n, 7n], [0x2ff, 0x800n, 0x1000n],
    [0x277, 0x0707_0100n, 0x200n], [0xc000_0080, 0xd00n, 0xc01n], [0xc000_0082, 0xffff_8000_0000_0000n, NOT_CANONICAL],
    [0xc000_0084, 0x4700n, 1n << 32n], [0xc000_0100, 0x7fff_0000_0000n, NOT_CANONICAL], [0xc000_0102, 5n, NOT_CANONICAL],
  ])("MSR %i keeps %s and refuses %s", (rcx, good, bad) => {
    if (bad !== undefined) expect(writeMsr(rcx, bad)).toBe(GP);
    const start = { rcx, rax: good & 0xffff_ffffn, rdx: good >> 32n };
    expect(pc.run("wrmsr; mov $-1, %rax; cqo; rdmsr", start).vector).toBe(DONE);
    expect([pc.register("rdx"), pc.register("rax")]).toEqual([good >> 32n, good & 0xffff_ffffn]);
  });

  test("the power-on configuration reads as zero, whatever is written", () => {
    expect([writeMsr(0x2a, 1n), pc.run("rdmsr", { rcx: 0x2a, rax: 7 }).vector, pc.register("rax")]).toEqual([DONE, DONE, 0n]);
  });

  test("the PM timer moves between any two reads", () => {
    pc.run("in (%dx), %eax; mov %eax, %ebx; in (%dx), %eax; sub %ebx, %eax", { rdx: 0x408 });
    expect(pc.register("rax")).toBeGreaterThan(0n);
  });

  test("an unknown MSR faults and leaves the registers alone", () => {
    expect([writeMsr(0x47, 0n), pc.run("rdmsr", { rcx: 0x47, rax: 7 }).vector, pc.register("rax")]).toEqual([GP, GP, 7n]);
  });

  test("RDTSCP gives TSC_AUX, and CR4.TSD keeps the counter from users", () => {
    pc.setField(TSC_AUX, 9);
    pc.run("rdtscp", { user: true, rcx: -1 });
    expect(pc.register("rcx")).toBe(9n);
    pc.setBits(CR4, 4);
    expect([pc.run("rdtsc", { user: true }).vector, pc.run("rdtsc").vector]).toEqual([GP, DONE]);
  });

  test("RDRAND fills its operand, sets CF alone, and does not repeat itself", () => {
    const stop = pc.run("1: rdrand %rax; stosq; loop 1b; mov $-1, %rbx; rdrand %bx", { rdi: DATA, rcx: 1000, flags: FLAG.zf });
    expect(new Set(pc.read(DATA, 8, 1000)).size).toBe(1000);
    expect([stop.flags, pc.register("rbx") >> 16n]).toEqual([FLAG.cf | 2, 2n ** 48n - 1n]);
  });

  test("VMCALL is undefined in user mode", () => {
    expect(pc.run("vmcall", { user: true }).vector).toBe(UD);
  });
});

describeMachine("system calls", "long", (pc) => {
  function prepare() {
    pc.setField(STAR, (BigInt(USER_CODE_32) << 48n) | (BigInt(CODE_64) << 32n));
    pc.setField(SFMASK, FLAG.if | FLAG.df | FLAG.cf);
    pc.setField(SYSENTER_CS, CODE_64);
    pc.setField(SYSENTER_ESP, KERNEL_STACK);
    for (const entry of [LSTAR, SYSENTER_EIP]) pc.setField(entry, TARGET);
  }

  test("SYSCALL saves and masks the flags, and SYSRET restores them", () => {
    prepare();
    const start = { user: true, flags: FLAG.if | FLAG.df | FLAG.cf | FLAG.zf };
    expect(pc.run("syscall; target", start)).toMatchObject({ cs: CODE_64, ss: DATA_32, sp: STACK, flags: FLAG.zf | 2 });
    expect([pc.register("rcx"), pc.register("r11")]).toEqual([BigInt(CODE + 2), BigInt(start.flags | 2)]);
    expect(pc.run("syscall; done; target; sysretq", start)).toMatchObject({
      at: 4,
      cs: USER_CODE_64,
      ss: USER_DATA,
      flags: start.flags | 2,
    });
    expect(pc.run("syscall; done; target; sysretl", start).cs).toBe(USER_CODE_32);
  });

  test("SYSRET to an address that is not canonical faults in the kernel", () => {
    expect(pc.run("sysretq", { rcx: NOT_CANONICAL })).toMatchObject({ vector: GP, at: 0, cs: CODE_64 });
  });

  test("SYSCALL needs EFER.SCE and 64-bit code", () => {
    expect(pc.run("syscall", { bits: 32 }).vector).toBe(UD);
    pc.setField(EFER, 0xd00);
    expect(pc.run("syscall").vector).toBe(UD);
  });

  test("SYSENTER from 32-bit code enters 64-bit code, and SYSEXIT returns", () => {
    const start = { user: true, bits: 32, flags: FLAG.if, rcx: STACK - 8, rdx: CODE + 2 };
    expect(pc.run("sysenter", start).vector).toBe(GP);
    prepare();
    expect(pc.run("sysenter; target", start)).toMatchObject({ cs: CODE_64, ss: DATA_32, sp: KERNEL_STACK, flags: 2 });
    expect(pc.run("sysenter; done; target; sysexit", start)).toMatchObject({ at: 4, cs: USER_CODE_32, ss: USER_DATA, sp: STACK - 8 });
  });

  test("SWAPGS exchanges the bases at once", () => {
    pc.setField(KERNEL_GS_BASE, DATA);
    pc.write(DATA + 8, 8, [42]);
    pc.run("mov %gs:8, %rax; swapgs; mov %gs:8, %rax");
    expect([pc.register("rax"), pc.field(KERNEL_GS_BASE)]).toEqual([42n, 0n]);
  });
});

describeMachine("saving the x87 and SSE state", "long", (pc) => {
  const FILL = "fld1; fldz; movq %rsi, %xmm15";
  const CLEAR = "fninit; pxor %xmm15, %xmm15";
  function enableXsave() {
    pc.setBits(CR4, OSXSAVE);
    pc.setField(XCR0, 3);
  }

  test.each([
    ["fxsave", "fxrstor", DATA],
    ["fxsave64", "fxrstor64", DATA + 0xf00],
    ["xsave", "xrstor", DATA],
    ["xsave64", "xrstor64", DATA + 0xf00],
  ])("%s and %s at %i", (save, restore, rbx) => {
    enableXsave();
    pc.ram.fill(0xaa, rbx + 416, rbx + 512);
    const source = `${FILL}; ${save} (%rbx); ${CLEAR}; ${restore} (%rbx); movq %xmm15, %rdi; faddp; fistpl ${DATA + 0x800}`;
    expect(pc.run(source, { rbx, rax: 3, rsi: 77 }).vector).toBe(DONE);
    expect([pc.register("rdi"), ...pc.read(DATA + 0x800, 4, 1)]).toEqual([77n, 1]);
    // The top of the stack is 6, and the registers lie in its order.
    expect([...pc.read(rbx, 2, 3), ...pc.read(rbx + 24, 4, 2), ...pc.read(rbx + 56, 2, 1)]).toEqual([
      0x37f, 0x3000, 0xc0, 0x1f80, 0xffff, 0x3fff,
    ]);
    expect(pc.ram.subarray(rbx + 416, rbx + 512)).toEqual(Buffer.alloc(96, 0xaa));
  });

  test("XSAVE writes only the requested components, and XRSTOR resets those that were not saved", () => {
    enableXsave();
    pc.write(DATA + 24, 4, [0x1fc0]);
    pc.run(`${FILL}; xsave ${DATA}; mov $3, %eax; xrstor ${DATA}; fnstsw %ax`, { rax: 1, rsi: 77 });
    expect([...pc.read(DATA + 512, 8, 1), ...pc.read(DATA + 400, 8, 1)]).toEqual([1, 0]);
    expect([pc.register("rax"), pc.field(XMM + 15 * VECTOR_SIZE), pc.field(MXCSR) & 0xffffn]).toEqual([0x3000n, 0n, 0x1fc0n]);
  });

  test.each([
    ["a reserved bit of MXCSR", 26],
    ["an unknown component", 513],
    ["a reserved header byte", 535],
  ])("XRSTOR refuses %s", (_, offset) => {
    enableXsave();
    pc.ram[DATA + offset] = 0x80;
    expect(pc.run(`xrstor ${DATA}`, { rax: 3 }).vector).toBe(GP);
  });

  test("they check CR4.OSXSAVE, alignment, the whole area and CR0.TS", () => {
    expect([pc.run(`xsave ${DATA}`).vector, pc.run("xgetbv").vector]).toEqual([UD, UD]);
    enableXsave();
    expect([pc.run(`xsave ${DATA + 32}`).vector, pc.run(`fxsave ${DATA + 8}`).vector]).toEqual([GP, GP]);
    expect([pc.run(`fxsave ${STACK - 256}`, { user: true }).vector, ...pc.read(STACK - 256, 2, 1)]).toEqual([PF, 0]);
    pc.setBits(CR0, 8);
    expect(pc.run(`fxrstor ${DATA}`).vector).toBe(NM);
  });

  test("XCR0 takes the x87 alone, with SSE, or with SSE and AVX", () => {
    enableXsave();
    expect([0, 2, 5, 15, 7, 3, 1].map((rax) => pc.run("xsetbv", { rax }).vector)).toEqual([GP, GP, GP, GP, DONE, DONE, DONE]);
    pc.run("xgetbv", { user: true, rdx: -1 });
    expect([pc.register("rax"), pc.register("rdx")]).toEqual([1n, 0n]);
  });
});
