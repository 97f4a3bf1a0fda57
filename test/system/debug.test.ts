import { expect, test } from "vitest";
import { LSTAR, SFMASK, STAR } from "../../src/abi/msrs.ts";
import { CR4, DEBUG_ADDRESSES, DR6, DR7 } from "../../src/abi/vp.ts";
import { CODE, CODE_64, DATA, DATA_32, DB, describeMachine, DONE, FLAG, GP, TARGET, UD, USER_CODE_32 } from "./bare-machine.ts";

const [EXECUTE, WRITE, PORT, ACCESS] = [0, 1, 2, 3];
const LENGTH = { 1: 0, 2: 1, 4: 3, 8: 2 };
const [GENERAL_DETECT, SINGLE_STEP] = [0x2000, 0x4000];

describeMachine("debugging", "long", (pc) => {
  const causes = () => Number(pc.field(DR6) & 0xf00fn);
  function setBreakpoint(index, address, kind, length = 1) {
    pc.setField(DEBUG_ADDRESSES + index * 8, address);
    pc.setBits(DR7, (2n << BigInt(index * 2)) | (BigInt(kind | (LENGTH[length] << 2)) << BigInt(16 + index * 4)));
  }

  test.each([
    ["each instruction", "nop; jmp 1f; nop; 1: cpuid", [1, 4, 6]],
    ["each element of a string", "rep stosb", [0, 0, 2]],
    ["a load of SS together with the next instruction", "mov %bx, %ss; nop; nop", [3, 4]],
    ["STI by itself", "sti; nop", [1, 2]],
    ["the POPF that clears TF", "push $0; popf; nop", [2, 3]],
    ["HLT, which does not sleep", "hlt", [1]],
  ])("single-step traps after %s", (_, source, places) => {
    expect(pc.trace(source, { flags: FLAG.tf, rbx: DATA_32, rcx: 3, rdi: DATA })).toEqual(places);
    expect(causes()).toBe(SINGLE_STEP);
  });

  test("stepping begins one instruction after the POPF that sets TF", () => {
    expect(pc.trace(`push $${FLAG.tf}; popf; here: nop; nop`, { user: true })).toEqual([1, 2]);
  });

  test("an instruction that faults is not stepped", () => {
    expect(pc.run("ud2", { flags: FLAG.tf }).vector).toBe(UD);
    expect(causes()).toBe(0);
  });

  test("a system call that masks TF traps after SYSRET, not in the kernel", () => {
    pc.setField(STAR, (BigInt(USER_CODE_32) << 48n) | (BigInt(CODE_64) << 32n));
    pc.setField(LSTAR, TARGET);
    pc.setField(SFMASK, FLAG.tf);
    expect(pc.trace("syscall; nop; done; target; nop; sysretq", { user: true, flags: FLAG.tf })).toEqual([2, 3]);
  });

  test("an instruction breakpoint faults, and RF passes it once", () => {
    setBreakpoint(2, CODE + 1, EXECUTE);
    expect(pc.run("nop; here: dec %ecx; jnz here", { rcx: 2 })).toMatchObject({ vector: DB, at: 0, flags: 2 });
    expect([causes(), pc.register("rcx")]).toEqual([4, 2n]);
    expect(pc.resume(FLAG.rf)).toMatchObject({ vector: DB, at: 0 });
    expect(pc.register("rcx")).toBe(1n);
    expect(pc.resume(FLAG.rf).vector).toBe(DONE);
  });

  test("a repeated instruction hits its breakpoint once, and one after a load of SS not at all", () => {
    setBreakpoint(0, CODE + 2, EXECUTE);
    expect(pc.run("nop; nop; rep stosb", { rcx: 3, rdi: DATA }).vector).toBe(DB);
    expect(pc.resume(FLAG.rf).vector).toBe(DONE);
    expect(pc.run("mov %bx, %ss; nop", { rbx: DATA_32 }).vector).toBe(DONE);
  });

  test("a breakpoint takes effect in code that is already hot", () => {
    const source = "1: mov %ecx, (%rdi); here: cmp $5, %ecx; jne 2f; mov %rax, %dr7; 2: loop 1b";
    pc.setField(DEBUG_ADDRESSES, DATA);
    expect(pc.run(source, { rcx: 5000, rdi: DATA, rax: 0x1_0002 })).toMatchObject({ vector: DB, at: 0 });
    expect(pc.read(DATA, 4, 1)).toEqual([4]);
  });

  test.each([
    ["a store that overlaps its end", WRITE, "mov %eax, 11(%rdi)", DB],
    ["a store that overlaps its start", WRITE, "movups %xmm0, -7(%rdi)", DB],
    ["a store after it", WRITE, "mov %eax, 12(%rdi)", DONE],
    ["a store before it", WRITE, "mov %eax, 4(%rdi)", DONE],
    ["a load, if it is for writes", WRITE, "mov 8(%rdi), %eax", DONE],
    ["a load", ACCESS, "mov 8(%rdi), %eax", DB],
  ])("a watchpoint of four bytes and %s", (_, kind, instruction, vector) => {
    setBreakpoint(1, DATA + 0x108, kind, 4);
    const stop = pc.run(`${instruction}; here:`, { user: true, rdi: DATA + 0x100 });
    expect([stop.vector, stop.at, causes()]).toEqual(vector === DB ? [DB, 0, 2] : [DONE, 2, 0]);
  });

  test("a watchpoint stops REP STOS at its element", () => {
    setBreakpoint(0, DATA + 100, WRITE);
    expect(pc.run("rep stosb", { rdi: DATA, rcx: 4096 })).toMatchObject({ vector: DB, at: 0 });
    expect(pc.register("rcx")).toBe(4096n - 101n);
  });

  test("a watchpoint on a load of SS waits for the next instruction", () => {
    setBreakpoint(3, DATA, ACCESS, 2);
    pc.write(DATA, 2, [DATA_32]);
    expect(pc.trace(`mov ${DATA}, %ss; here: nop; nop`)).toEqual([1]);
  });

  test("a port breakpoint needs CR4.DE", () => {
    setBreakpoint(0, 0x81, PORT);
    expect(pc.trace("out %ax, $0x80")).toEqual([]);
    pc.setBits(CR4, 8);
    expect(pc.trace("out %ax, $0x80")).toEqual([3]);
  });

  test("general detect faults before a debug register is touched, and turns itself off", () => {
    pc.setBits(DR7, GENERAL_DETECT);
    expect(pc.run("mov %dr7, %rax")).toMatchObject({ vector: DB, at: 0, flags: FLAG.rf | 2 });
    expect(pc.resume().vector).toBe(DONE);
    expect([causes(), pc.register("rax")]).toEqual([GENERAL_DETECT, 0x400n]);
  });

  test("DR6 and DR7 keep their fixed bits, and have aliases only without CR4.DE", () => {
    pc.run("mov %rax, %dr4; mov %dr6, %rbx; mov %rax, %dr7; mov %dr5, %rcx", { rax: 0x1800 });
    expect([pc.register("rbx"), pc.register("rcx")]).toEqual([0xffff_0ff0n, 0x400n]);
    expect(pc.run("mov %rax, %dr7", { rax: 1n << 32n }).vector).toBe(GP);
    expect(pc.run("mov %dr0, %rax", { user: true }).vector).toBe(GP);
    pc.setBits(CR4, 8);
    expect(pc.run("mov %dr4, %rax").vector).toBe(UD);
  });
});
