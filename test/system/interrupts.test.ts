import { expect, test } from "vitest";
import { FATAL_CODE, FATAL_RIP, FATAL_VECTOR } from "../../src/abi/msrs.ts";
import { CR2, EXIT_TRIPLE_FAULT, IDTR, RIP, SEGMENT_LIMIT } from "../../src/abi/vp.ts";
import {
  AC,
  BP,
  BR,
  CODE,
  CODE_32,
  CODE_64,
  DATA,
  describeMachine,
  DF,
  DONE,
  FLAG,
  GP,
  INTERRUPT_STACK,
  IO_BITMAP,
  KERNEL_STACK,
  NMI,
  NP,
  OF,
  PF,
  SPARE,
  STACK,
  STUBS,
  TARGET,
  UD,
  USER_CODE_32,
  USER_CODE_64,
  USER_DATA,
} from "./bare-machine.ts";

const writeMsr = (index, value) => `mov $${index}, %ecx; mov $${value}, %eax; xor %edx, %edx; wrmsr`;
const ENABLE_APIC = `${writeMsr(0x1b, 0xfee0_0d00)}; ${writeMsr(0x80f, 0x1ff)}`;
const IRQ = 0x40;
const SEND_IRQ = `${ENABLE_APIC}; ${writeMsr(0x83f, IRQ)}`;
const SEND_NMI = `${ENABLE_APIC}; ${writeMsr(0x830, 0x400)}`;

describeMachine("interrupts in long mode", "long", (pc) => {
  const handlerFlags = () => Number(pc.processor.cpu.exports.readRflags());

  test("a fault from user mode moves to the kernel's stack, with RF in its frame", () => {
    const stop = pc.run(`movb $0, ${STACK + 5}`, { user: true, flags: FLAG.if | FLAG.nt | FLAG.cf });
    const flags = FLAG.rf | FLAG.if | FLAG.nt | FLAG.cf | 2;
    expect(stop).toEqual({ vector: PF, code: 7, at: 0, cs: USER_CODE_64, flags, sp: STACK, ss: USER_DATA });
    expect([pc.field(CR2), pc.register("rsp")]).toEqual([BigInt(STACK + 5), BigInt(KERNEL_STACK - 48)]);
    expect([pc.segment("ss").selector, handlerFlags()]).toEqual([0, FLAG.cf | 2]);
  });

  test("the frame is aligned, a trap gate keeps IF, and an interrupt stack is used at any level", () => {
    pc.setGate(BP, { type: 0x8f });
    expect(pc.run("int3", { rsp: STACK - 9, flags: FLAG.if })).toMatchObject({ vector: BP, at: 1, sp: STACK - 9 });
    expect([pc.register("rsp"), handlerFlags()]).toEqual([BigInt(STACK - 16 - 40), FLAG.if | 2]);
    pc.setGate(BP, { stack: 1 });
    pc.run("int3");
    expect(pc.register("rsp")).toBe(BigInt(INTERRUPT_STACK - 40));
  });

  test("INT needs the gate's privilege, and INT1 does not", () => {
    expect(pc.run("int $0x21", { user: true })).toMatchObject({ vector: GP, code: 0x21 * 8 + 2, at: 0 });
    expect(pc.run(".byte 0xf1", { user: true })).toMatchObject({ vector: 1, at: 1 });
  });

  test("a fault during delivery is marked external unless an INT began it", () => {
    pc.setGate(UD, { type: 0x0e });
    expect(pc.run("ud2")).toMatchObject({ vector: NP, code: UD * 8 + 3, at: 0 });
    expect(pc.run(`int $${UD}`)).toMatchObject({ vector: NP, code: UD * 8 + 2, at: 0 });
    pc.setGate(UD, { selector: CODE_32 });
    expect(pc.run("ud2")).toMatchObject({ vector: GP, code: CODE_32 | 1 });
  });

  test("two contributory faults, or two page faults, make a double fault", () => {
    pc.setGate(DF, { stack: 1 });
    pc.setGate(GP, { type: 0x0e });
    expect(pc.run("hlt", { user: true })).toMatchObject({ vector: DF, code: 0 });
    expect(pc.run("push %rax", { rsp: 0x10_0000 })).toMatchObject({ vector: DF, code: 0, sp: 0x10_0000 });
  });

  test("a page fault during the delivery of #GP is delivered by itself", () => {
    pc.setGate(PF, { stack: 1 });
    expect(pc.run("mov %ax, %ds", { rax: 0x100, rsp: 0x10_0000 })).toMatchObject({ vector: PF, code: 2, at: 0 });
  });

  test("a triple fault stops the processor and records how it began", () => {
    pc.processor.state.writeUInt32LE(0, IDTR + SEGMENT_LIMIT);
    expect(pc.execute("nop; mov %ax, %ds", { rax: 0x100 })).toBe(EXIT_TRIPLE_FAULT);
    const record = [FATAL_VECTOR, FATAL_CODE, FATAL_RIP].map((at) => pc.processor.state.readUInt32LE(at));
    expect(record).toEqual([GP, 0x100, CODE + 1]);
  });

  test("an alignment fault that cannot be delivered does not hang the machine", () => {
    pc.reset("protected");
    pc.setGate(AC, { selector: USER_CODE_32 });
    expect(pc.execute("push %eax", { user: true, flags: FLAG.ac, rsp: STACK - 1 })).toBe(EXIT_TRIPLE_FAULT);
  });

  test("only user mode checks alignment", () => {
    expect(pc.run(`mov ${DATA + 1}, %eax`, { flags: FLAG.ac }).vector).toBe(DONE);
    expect(pc.run(`mov ${DATA + 1}, %eax`, { flags: FLAG.ac, user: true })).toMatchObject({ vector: AC, code: 0 });
  });

  test.each([
    ["a target that is not canonical", [1n << 47n, USER_CODE_64, 2, STACK, USER_DATA], 0],
    ["a null user stack", [CODE, USER_CODE_64, 2, STACK, 3], 0],
    ["a stack of another level", [CODE, USER_CODE_64, 2, STACK, 0x18], 0x18],
    ["a data segment as code", [CODE, USER_DATA, 2, STACK, USER_DATA], USER_DATA & ~3],
  ])("IRETQ with %s faults in the kernel", (_, frame, code) => {
    pc.write(DATA + 0x800, 8, frame);
    expect(pc.run("iretq", { rsp: DATA + 0x800 })).toMatchObject({ vector: GP, code, at: 0, cs: CODE_64, sp: DATA + 0x800, ss: 0x18 });
  });

  test("IRETQ with NT set faults", () => {
    expect(pc.run("iretq", { flags: FLAG.nt })).toMatchObject({ vector: GP, code: 0 });
  });

  test.each([
    ["the kernel", false, 0, FLAG.iopl | FLAG.if],
    ["a user", true, 0, 0],
    ["a user with I/O privilege", true, FLAG.iopl, FLAG.iopl | FLAG.if],
  ])("POPF by %s changes only the flags that it may", (_, user, flags, privileged) => {
    expect(pc.run(`push $${0x3f_feff}; popf`, { user, flags }).flags).toBe(0x24_4cd7 | privileged);
  });

  test.each([
    ["STI and one more instruction", "sti; nop; here: nop"],
    ["POPF at once", `push $${FLAG.if}; popf; here: nop`],
    ["STI and HLT, without sleeping", "sti; hlt; here: nop"],
    ["STI, a load of SS and one more instruction", "mov %ss, %eax; sti; mov %eax, %ss; nop; here: nop"],
    ["STI, in a loop of one instruction", "sti; here: jmp here"],
    ["the second STI, not the third", "sti; sti; here: sti"],
    ["a lower task priority in CR8", "mov $4, %eax; mov %rax, %cr8; sti; nop; nop; dec %eax; mov %rax, %cr8; here: nop"],
  ])("a waiting interrupt is taken after %s", (_, source) => {
    expect(pc.run(`${SEND_IRQ}; nop; ${source}`)).toMatchObject({ vector: IRQ, at: 0 });
  });

  test("STI followed by CLI lets nothing in", () => {
    expect(pc.run(`${SEND_IRQ}; sti; cli; nop`).vector).toBe(DONE);
  });

  test("an NMI ignores IF, and blocks the next until IRET", () => {
    pc.setGate(NMI, { offset: TARGET });
    pc.run(`${SEND_NMI}; done; target; inc %ebx; cmp $1, %ebx; jne 1f; ${SEND_NMI}; ${SEND_NMI}; mov %ebx, %esi; 1: iretq`);
    expect([pc.register("rsi"), pc.register("rbx")]).toEqual([1n, 2n]);
  });

  test("the I/O bitmap decides for every byte of an access, unless IOPL allows it", () => {
    pc.write(IO_BITMAP + 0x10, 2, [0xfe7f]);
    const access = (instruction, rdx, flags = 0) => pc.run(instruction, { user: true, rdx, rdi: DATA, flags }).vector;
    expect([0x86, 0x87, 0x88].map((port) => access("in %dx, %ax", port))).toEqual([GP, DONE, GP]);
    expect([access("insb", 0x88), access("insb", 0x89), access("out %al, %dx", 0x8000)]).toEqual([DONE, GP, GP]);
    expect([access("in %dx, %al; cli", 0x89, FLAG.iopl), access("cli", 0)]).toEqual([DONE, GP]);
  });

  test("REP INS stops at a fault with its progress in the registers", () => {
    expect(pc.run("rep insw", { user: true, flags: FLAG.iopl, rdx: 0x88, rdi: STACK - 4, rcx: 5 })).toMatchObject({ vector: PF, at: 0 });
    expect([pc.register("rcx"), pc.register("rdi"), ...pc.read(STACK - 4, 4, 1)]).toEqual([3n, BigInt(STACK), 0xffff_ffff]);
  });
});

describeMachine("interrupts in protected mode", "protected", (pc) => {
  test("INTO traps and BOUND faults", () => {
    pc.write(DATA, 4, [0xffff_fffe, 5]);
    expect(pc.run("into; add $0x7f, %al; into; here:", { rax: 1 })).toMatchObject({ vector: OF, at: 0 });
    const vectors = [0xffff_fffd, 0xffff_fffe, 5, 6].map((rax) => pc.run(`bound %eax, ${DATA}`, { rax }).vector);
    expect(vectors).toEqual([BR, DONE, DONE, BR]);
  });

  test("a 16-bit gate pushes words, and a 16-bit IRET takes them", () => {
    pc.setGate(0x21, { type: 0xe6, offset: TARGET });
    const stop = pc.run(`int $0x21; done; target; mov %esp, %ebx; mov (%esp), %eax; iretw`, { user: true });
    expect([pc.register("rbx"), pc.register("rax")]).toEqual([BigInt(KERNEL_STACK - 10), BigInt((USER_CODE_32 << 16) | (CODE + 2))]);
    expect(stop).toMatchObject({ vector: DONE, cs: USER_CODE_32, sp: STACK });
  });

  test("IRET enters virtual-8086 mode, and an interrupt leaves it with the segments on the stack", () => {
    pc.write(DATA + 0x800, 4, [0, TARGET >> 4, FLAG.vm | FLAG.iopl, 0x100, 0x800, 1, DATA >> 4, 3, 4]);
    pc.write(DATA + 2, 2, [99]);
    expect(pc.run("iret; target; .code16; mov 2, %ax", { rsp: DATA + 0x800 }).vector).toBe(DONE);
    expect(pc.read(KERNEL_STACK - 36, 4, 9)).toEqual([5, TARGET >> 4, FLAG.vm | FLAG.iopl | 2, 0x100, 0x800, 1, DATA >> 4, 3, 4]);
    expect([pc.register("rax"), pc.segment("ds").selector]).toEqual([99n, 0]);
  });

  test.each(["pushf", "popf", "cli", "iret", "int $0xff", "hlt"])("%s faults in virtual-8086 mode without IOPL 3", (instruction) => {
    expect(pc.run(instruction, { flags: FLAG.vm })).toMatchObject({ vector: GP, code: 0, at: 0 });
  });

  test("virtual-8086 mode obeys the I/O bitmap at any IOPL, has no LAR, and is left only for ring 0", () => {
    const flags = FLAG.vm | FLAG.iopl;
    expect(pc.run("in $0x80, %al", { flags }).vector).toBe(GP);
    expect(pc.run("lar %ax, %ax", { flags }).vector).toBe(UD);
    pc.setDescriptor(SPARE, 0xc09f);
    pc.setGate(0x21, { type: 0xee, selector: SPARE });
    expect(pc.run("int $0x21", { flags })).toMatchObject({ vector: GP, code: SPARE });
  });
});

describeMachine("real mode", "real", (pc) => {
  test("INT and IRET go through the vector table", () => {
    pc.write(0x21 * 4, 2, [0, TARGET >> 4]);
    const stop = pc.run("int $0x21; done; target; mov %cs, %ax; pushf; pop %bx; iret", { flags: FLAG.if | FLAG.cf });
    expect([pc.register("rax"), pc.register("rbx")]).toEqual([BigInt(TARGET >> 4), 3n]);
    expect(stop).toMatchObject({ vector: DONE, at: 4, cs: 0, flags: FLAG.if | 3 });
  });

  test("far calls and returns use the selector times 16", () => {
    const stop = pc.run(`push %ax; lcall $${TARGET >> 4}, $0; mov %sp, %bx; done; target; mov %cs, %ax; lret $2`);
    expect([stop.cs, pc.register("rax"), pc.register("rbx")]).toEqual([0, BigInt(TARGET >> 4), BigInt(STACK)]);
  });

  test("an access past 64 KiB faults, with no error code", () => {
    expect(pc.run("mov 0xffff, %ax")).toMatchObject({ vector: GP, at: 0 });
    expect([pc.register("rsp"), pc.field(RIP)]).toEqual([BigInt(STACK - 6), BigInt(STUBS + GP + 1)]);
  });

  test("a limit that was loaded in protected mode stays", () => {
    pc.write(0x1_8000, 4, [42]);
    const toggle = "mov %cr0, %eax; xor $1, %al; mov %eax, %cr0";
    const source = `${toggle}; mov $0x18, %bx; mov %bx, %ds; ${toggle}; mov %cx, %ds; mov (%esi), %eax`;
    expect(pc.run(source, { rsi: 0x1_8000 }).vector).toBe(DONE);
    expect(pc.register("rax")).toBe(42n);
  });
});
