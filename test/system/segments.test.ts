import { expect, test } from "vitest";
import { CR4, GDTR } from "../../src/abi/vp.ts";
import {
  CODE,
  CODE_32,
  CODE_64,
  DATA,
  DATA_32,
  describeMachine,
  DONE,
  FLAG,
  GDT,
  GP,
  KERNEL_STACK,
  LDT_SELECTOR,
  NP,
  OTHER_TSS,
  SPARE,
  SS,
  STACK,
  TARGET,
  TS,
  TSS,
  TSS_SELECTOR,
  UD,
  USER_CODE_32,
  USER_CODE_64,
  USER_DATA,
} from "./bare-machine.ts";

describeMachine("segments in protected mode", "protected", (pc) => {
  test.each([
    ["execute-only code", "ds", 0x99, SPARE, GP],
    ["a system descriptor", "ds", 0x82, SPARE, GP],
    ["data through a less privileged selector", "ds", 0x93, SPARE | 3, GP],
    ["absent data", "es", 0x13, SPARE, NP],
    ["a selector past the GDT", "fs", 0x93, 0x100, GP],
    ["a selector past the LDT", "gs", 0x93, 0x104, GP],
    ["a read-only stack", "ss", 0x91, SPARE, GP],
    ["another level's stack", "ss", 0xf3, SPARE | 3, GP],
    ["an absent stack", "ss", 0x13, SPARE, SS],
    ["a null stack", "ss", 0x93, 0, GP],
  ])("a load of %s faults with its selector", (_, register, attributes, selector, vector) => {
    pc.setDescriptor(SPARE, attributes);
    expect(pc.run(`mov %ax, %${register}`, { rax: selector })).toMatchObject({ vector, code: selector & ~3, at: 0 });
  });

  test("a load from the LDT takes the base and the scaled limit, and sets the accessed bit", () => {
    pc.setDescriptor(0xc, 0xc092, DATA, 1);
    pc.write(DATA + 4, 4, [77]);
    expect(pc.run("mov %ax, %fs; mov %fs:4, %ebx", { rax: 0xc }).vector).toBe(DONE);
    expect(pc.register("rbx")).toBe(77n);
    expect(pc.segment("fs")).toEqual({ selector: 0xc, base: BigInt(DATA), limit: 0x1fff, attributes: 0xc093 });
    expect(pc.descriptorType(0xc)).toBe(0x93);
  });

  test.each([
    ["the last bytes", 0x93, 0xfc, DONE],
    ["bytes across the limit", 0x93, 0xfd, GP],
    ["read-only data", 0x91, 0, GP],
    ["the limit of a segment that expands down", 0x97, 0xff, GP],
    ["the first bytes of a segment that expands down", 0x97, 0x100, DONE],
    ["the top of a small segment that expands down", 0x97, 0xfffd, GP],
  ])("a store to %s", (_, attributes, offset, vector) => {
    pc.setDescriptor(SPARE, attributes, DATA, 0xff);
    expect(pc.run("mov %ax, %ds; mov %eax, (%ebx)", { rax: SPARE, rbx: offset }).vector).toBe(vector);
  });

  test("a null selector loads, and faults when it is used", () => {
    expect(pc.run(`mov %ax, %ds; here: mov ${DATA}, %eax`)).toMatchObject({ vector: GP, code: 0, at: 0 });
  });

  test("a pop or a far pointer that faults changes no register", () => {
    expect(pc.run("push $0x18; here: pop %ds", { user: true })).toMatchObject({ vector: GP, at: 0, sp: STACK - 4 });
    pc.write(DATA, 4, [5, 0x100]);
    expect(pc.run(`les ${DATA}, %eax`, { rax: 9 }).vector).toBe(GP);
    expect(pc.register("rax")).toBe(9n);
  });

  test("LAR, LSL, VERR and VERW see only what the privilege level may", () => {
    pc.setDescriptor(SPARE, 0xc0f1, 0, 2);
    const probe = (instruction, rbx) => [pc.run(instruction, { user: true, rbx }).flags & FLAG.zf, Number(pc.register("rax"))];
    expect(probe("lsl %bx, %eax", SPARE)).toEqual([FLAG.zf, 0x2fff]);
    expect(probe("lar %bx, %eax", SPARE)).toEqual([FLAG.zf, 0xc0_f100]);
    expect(probe("lar %bx, %eax", DATA_32)).toEqual([0, 0]);
    expect(probe("verr %bx", SPARE)).toEqual([FLAG.zf, 0]);
    expect(probe("verw %bx", SPARE)).toEqual([0, 0]);
    expect(probe("arpl %bx, %ax", 3)).toEqual([FLAG.zf, 3]);
  });

  test("a 16-bit LGDT takes 24 bits of the base", () => {
    pc.write(DATA, 2, [0xff, GDT, 0xab00]);
    pc.run(`lgdtw ${DATA}; sgdt ${DATA + 8}`);
    expect(pc.read(DATA + 8, 2, 3)).toEqual([0xff, GDT, 0]);
  });

  test("LTR marks a TSS busy, and refuses a busy one", () => {
    pc.setDescriptor(SPARE, 0x89, OTHER_TSS, 0x67);
    expect(pc.run("ltr %ax; here: ltr %ax", { rax: SPARE })).toMatchObject({ vector: GP, code: SPARE, at: 0 });
    expect(pc.descriptorType(SPARE)).toBe(0x8b);
  });

  test.each(["sgdt (%ebx)", "sidt (%ebx)", "sldt %eax", "str %eax", "smsw %eax"])("UMIP keeps %s from users", (instruction) => {
    expect(pc.run(instruction, { user: true, rbx: DATA }).vector).toBe(DONE);
    pc.setBits(CR4, 0x800);
    expect(pc.run(instruction, { user: true, rbx: DATA }).vector).toBe(GP);
  });
});

describeMachine("far transfers in protected mode", "protected", (pc) => {
  test("a call gate moves to the inner stack with its parameters, and RETF releases both copies", () => {
    pc.writeGate(GDT + SPARE, 0xec, CODE_32, TARGET, 2);
    const stop = pc.run(
      `push $11; push $22; lcall $${SPARE}, $0; here: done
       target; mov %esp, %esi; mov $${DATA}, %edi; mov $6, %ecx; rep movsl; mov $${DATA_32}, %eax; mov %eax, %fs; lret $8`,
      { user: true },
    );
    expect(pc.read(DATA, 4, 6)).toEqual([CODE + 11, USER_CODE_32, 22, 11, STACK - 8, USER_DATA]);
    expect(pc.register("rsi")).toBe(BigInt(KERNEL_STACK));
    expect(stop).toMatchObject({ vector: DONE, cs: USER_CODE_32, sp: STACK, ss: USER_DATA });
    // The user may not keep the kernel's segment.
    expect([pc.segment("fs").selector, pc.segment("gs").selector]).toEqual([0, USER_DATA]);
  });

  test("conforming code runs at its caller's level", () => {
    pc.setDescriptor(SPARE, 0xc09f);
    expect(pc.run(`lcall $${SPARE}, $${TARGET}; target`, { user: true })).toMatchObject({ cs: SPARE | 3, sp: STACK - 8 });
  });

  test.each([
    ["a call to inner code", `lcall $${CODE_32}, $0`, 0xec, CODE_32],
    ["a call through the kernel's gate", `lcall $${SPARE}, $0`, 0x8c, SPARE],
    ["a jump through a gate to an inner level", `ljmp $${SPARE}, $0`, 0xec, CODE_32],
    ["a return to an inner level", `push $${CODE_32}; push $0; here: lret`, 0xec, CODE_32],
    ["a jump to data", `ljmp $${USER_DATA}, $0`, 0xec, USER_DATA & ~3],
  ])("%s raises #GP", (_, source, type, code) => {
    pc.writeGate(GDT + SPARE, type, CODE_32, TARGET);
    expect(pc.run(source, { user: true })).toMatchObject({ vector: GP, code, at: 0, cs: USER_CODE_32 });
  });

  test("a call past the limit of its segment leaves the stack pointer alone", () => {
    pc.setDescriptor(SPARE, 0x40fb, 0, 0xff);
    expect(pc.run(`lcall $${SPARE | 3}, $0x100`, { user: true })).toMatchObject({ vector: GP, code: 0, at: 0, sp: STACK });
  });

  test.each([
    ["is too small", 0xb3, SS],
    ["is not writable", 0xb1, TS],
  ])("a call gate whose inner stack %s faults at the caller", (_, attributes, vector) => {
    pc.setDescriptor(SPARE + 8, 0xc0bb);
    pc.setDescriptor(SPARE + 16, attributes, DATA, 0xff);
    pc.writeGate(GDT + SPARE, 0xec, SPARE + 8, TARGET);
    pc.write(TSS + 12, 4, [8, (SPARE + 16) | 1]);
    const caller = { at: 0, cs: USER_CODE_32, sp: STACK, ss: USER_DATA };
    expect(pc.run(`lcall $${SPARE}, $0`, { user: true })).toMatchObject({ vector, code: SPARE + 16, ...caller });
  });
});

describeMachine("segments in long mode", "long", (pc) => {
  test("a far return enters 32-bit code, and a far jump leaves it", () => {
    // The byte 40 is INC EAX there, and a prefix in 64-bit mode.
    const stop = pc.run(`push $${CODE_32}; push $1f; lretq; .code32; 1: inc %eax; ljmp $${CODE_64}, $2f; 2: inc %eax; nop`);
    expect([stop.cs, pc.register("rax")]).toEqual([CODE_64, 1n]);
  });

  test("a call gate from 32-bit user code pushes a 64-bit frame", () => {
    pc.writeGate(GDT + SPARE, 0xec, CODE_64, TARGET);
    const stop = pc.run(`lcall $${SPARE}, $0; target`, { user: true, bits: 32 });
    expect(stop).toMatchObject({ cs: CODE_64, sp: KERNEL_STACK - 32, ss: 0 });
    expect(pc.read(KERNEL_STACK - 32, 8, 4)).toEqual([CODE + 7, USER_CODE_32, STACK, USER_DATA]);
  });

  test("code cannot be both 32- and 64-bit, and there are no task switches", () => {
    pc.setDescriptor(SPARE, 0xe09b);
    pc.setDescriptor(SPARE + 16, 0x89, OTHER_TSS, 0x67);
    expect(pc.run(`ljmp $${SPARE}, $0`, { bits: 32 })).toMatchObject({ vector: GP, code: SPARE });
    expect(pc.run(`ljmp $${SPARE + 16}, $0`, { bits: 32 })).toMatchObject({ vector: GP, code: SPARE + 16 });
  });

  test("only 64-bit kernel code may have a null stack segment", () => {
    expect(pc.run("mov %ax, %ss; push %rax")).toMatchObject({ vector: DONE, ss: 0 });
    expect(pc.run("mov %ax, %ss", { bits: 32 }).vector).toBe(GP);
    expect(pc.run("mov %ax, %ss", { user: true, rax: 3 })).toMatchObject({ vector: GP, cs: USER_CODE_64 });
  });

  test("LLDT and LTR read descriptors of 16 bytes", () => {
    pc.write(GDT + LDT_SELECTOR + 8, 4, [0xffff_8000]);
    pc.run("lldt %ax", { rax: LDT_SELECTOR });
    expect(pc.segment("ldtr").base).toBe(0xffff_8000_0000_1800n);
    pc.setDescriptor(TSS_SELECTOR, 0x89, TSS, 0x67);
    pc.write(GDT + TSS_SELECTOR + 8, 4, [0x8000]);
    expect(pc.run("ltr %ax", { rax: TSS_SELECTOR })).toMatchObject({ vector: GP, code: TSS_SELECTOR });
  });

  test("LGDT refuses a base that is not canonical", () => {
    pc.write(DATA + 2, 8, [1n << 47n]);
    expect(pc.run(`lgdt ${DATA}`).vector).toBe(GP);
    expect(pc.field(GDTR)).toBe(BigInt(GDT));
  });

  test("the FS and GS bases need CR4.FSGSBASE, must be canonical, and are cleared by a null selector", () => {
    expect(pc.run("rdfsbase %rax").vector).toBe(UD);
    pc.setBits(CR4, 0x1_0000);
    expect(pc.run("wrgsbase %rax", { rax: 1n << 47n }).vector).toBe(GP);
    pc.write(DATA + 8, 8, [55]);
    pc.run("wrfsbase %rax; mov %fs:8, %rbx; rdfsbase %rcx; mov %dx, %fs; rdfsbase %rax", { user: true, rax: DATA });
    expect(["rax", "rbx", "rcx"].map((name) => pc.register(name))).toEqual([0n, 55n, BigInt(DATA)]);
  });
});
