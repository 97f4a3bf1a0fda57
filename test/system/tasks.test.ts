import { expect, test } from "vitest";
import { CR0, DR6 } from "../../src/abi/vp.ts";
import {
  type BareMachine,
  CODE,
  CODE_32,
  DATA,
  DATA_32,
  DB,
  describeMachine,
  DF,
  DONE,
  FLAG,
  GDT,
  GP,
  INTERRUPT_STACK,
  NP,
  OTHER_TSS,
  SPARE,
  STACK,
  TARGET,
  TS,
  TSS,
  TSS_SELECTOR,
} from "./bare-machine.ts";

/** A task that starts at `target`, with 7 in EAX. */
function addTask(pc: BareMachine, { ds = DATA_32, limit = 0x67 } = {}): void {
  pc.setDescriptor(SPARE, 0x89, OTHER_TSS, limit);
  pc.write(OTHER_TSS + 0x20, 4, [TARGET, 2, 7, 0, 0, 0, INTERRUPT_STACK, 0, 0, 0, DATA_32, CODE_32, DATA_32, ds]);
}

describeMachine("task switches", "protected", (pc) => {
  const busy = () => [TSS_SELECTOR, SPARE].map((selector) => pc.descriptorType(selector) === 0x8b);

  test("a jump saves the old task and frees it", () => {
    addTask(pc);
    const stop = pc.run(`ljmp $${SPARE}, $0; target`, { rax: 5 });
    expect([stop.vector, stop.flags & FLAG.nt, pc.register("rax")]).toEqual([DONE, 0, 7n]);
    expect(pc.read(TSS + 0x20, 4, 7)).toEqual([CODE + 7, 2, 5, 0, 0, 0, STACK]);
    expect(busy()).toEqual([false, true]);
    expect(pc.field(CR0) & 8n).toBe(8n);
  });

  test("a call through a task gate nests, and IRET comes back", () => {
    addTask(pc);
    pc.writeGate(GDT + SPARE + 8, 0x85, SPARE, 0);
    const stop = pc.run(`lcall $${SPARE + 8}, $0; done; here: target; pushf; popl ${DATA}; iret`, { rax: 5 });
    expect([stop.at, pc.register("rax"), pc.segment("tr").selector]).toEqual([0, 5n, TSS_SELECTOR]);
    expect(pc.read(DATA, 4, 1)).toEqual([FLAG.nt | 2]);
    expect(pc.read(OTHER_TSS, 2, 1)).toEqual([TSS_SELECTOR]);
    expect(busy()).toEqual([true, false]);
  });

  test("a 16-bit TSS can be entered and left", () => {
    pc.setDescriptor(SPARE, 0x81, OTHER_TSS, 0x2b);
    pc.write(OTHER_TSS + 0x0e, 2, [TARGET, 2, 7, 0, 0, 0, 0, 0, 0, 0, DATA_32, CODE_32, DATA_32, DATA_32]);
    expect(pc.run(`lcall $${SPARE}, $0; done; target; inc %ax; iret`).vector).toBe(DONE);
    expect(pc.read(OTHER_TSS + 0x0e, 2, 3)).toEqual([TARGET + 3, 2, 8]);
  });

  test("a double fault from a broken stack reaches its task, with an error code", () => {
    addTask(pc);
    pc.setDescriptor(SPARE + 8, 0x4093, 0, 0xff);
    pc.setGate(DF, { type: 0x85, selector: SPARE });
    expect(pc.run("mov %ax, %ss; push %eax; target; mov %esp, %ebx", { rax: SPARE + 8 }).vector).toBe(DONE);
    expect(pc.register("rbx")).toBe(BigInt(INTERRUPT_STACK - 4));
  });

  test("a busy task or a short TSS faults in the old task", () => {
    addTask(pc, { limit: 0x66 });
    expect(pc.run(`ljmp $${TSS_SELECTOR}, $0`)).toMatchObject({ vector: GP, code: TSS_SELECTOR, at: 0 });
    expect(pc.run(`ljmp $${SPARE}, $0`)).toMatchObject({ vector: TS, code: SPARE, at: 0 });
    expect(busy()).toEqual([true, false]);
  });

  test("an absent segment faults in the new task", () => {
    addTask(pc, { ds: SPARE + 8 });
    pc.setDescriptor(SPARE + 8, 0x13);
    expect(pc.run(`ljmp $${SPARE}, $0; target; here:`)).toMatchObject({ vector: NP, code: SPARE + 8, at: 0 });
    expect(pc.segment("tr").selector).toBe(SPARE);
  });

  test("the T bit traps before the task's first instruction", () => {
    addTask(pc);
    pc.write(OTHER_TSS + 0x64, 2, [1]);
    expect(pc.run(`ljmp $${SPARE}, $0; target; here:`)).toMatchObject({ vector: DB, at: 0 });
    expect(pc.field(DR6)).toBe(0xffff_8ff0n);
  });
});
