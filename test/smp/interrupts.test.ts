// How processors start, interrupt and wait for each other.
import { describe, expect, test } from "vitest";
import { ASSEMBLER, assemble } from "../system/assemble.ts";
import { Rig, SHARED, SPARE } from "./rig.ts";

const [INIT, INIT_END, STARTUP] = [0xc500, 0x8500, 0x600 + SPARE / 0x1000];
const NO_VECTOR = 0xffff;
const ipi = (command: number, destination: number) => `write_msr 0x830, ${command}, ${destination}`;
const awaitByte = (address: number, value: number) => `5: pause; cmp byte ptr [${address}], ${value}; jne 5b`;

describe("three processors", ASSEMBLER, () => {
  const rig = Rig.shared({ cpus: 3, cpu: "jit" });
  const states = () => rig.partition.vps.map((vp) => vp.getState());
  /** Real-mode code that counts its starts. */
  const writeTrampoline = () =>
    rig.partition.memory.write(SPARE, assemble(`.code16; mov $${SHARED >> 4}, %ax; mov %ax, %ds; lock incb 0; hlt`, 0).bytes);

  test("INIT and a start-up IPI start one in real mode, once, and again after it has halted", async () => {
    const start = (count: number) =>
      [INIT, INIT_END, STARTUP].map((command) => ipi(command, 2)).join(";") + `; ${awaitByte(SHARED, count)}`;
    await rig.load([`${start(1)}; ${ipi(STARTUP, 2)}; ${start(2)}; ${ipi(STARTUP, 2)}; ${ipi(0x400, 1)}`]);
    writeTrampoline();
    await rig.finish();
    expect(rig.read(SHARED)).toBe(2n);
    expect(states()[2]).toMatchObject({ cs: { selector: SPARE >> 4, base: BigInt(SPARE) }, cr0: 0x6000_0010n });
    expect(rig.partition.vps.map(({ registers }) => registers.awaitsStartup)).toEqual([false, true, false]);
  });

  test("a start-up IPI and an interrupt that are on their way are part of the saved state", async () => {
    const { partition } = rig;
    await rig.load([`${ipi(INIT, 2)}; ${ipi(STARTUP, 2)}`, "enable_apic; sti; hlt"]);
    writeTrampoline();
    await partition.vps[1]!.calls.writeMsr(0x80f, 0x1ffn);
    await partition.bootVp.calls.writeMsr(0x830, (1n << 32n) | 0x55n);
    expect(await partition.runAlone(partition.bootVp, "all")).toMatchObject({ reason: "halted" });
    const saved = partition.save();
    await partition.reset();
    partition.restore(saved);
    await rig.resume();
    expect([rig.read(SHARED), states()[1]!.r15]).toEqual([1n, 0x55n]);
  });

  test.each([
    ["a physical destination", ipi(0x41, 2), [0, 0, 0x41]],
    ["a logical destination", ipi(0x842, 0b011), [0x42, 0x42, 0]],
    ["a broadcast", ipi(0x43, -1), [0x43, 0x43, 0x43]],
    ["all but the sender", ipi(0xc_0044, 0), [0, 0x44, 0x44]],
    ["the lowest priority", `write_msr 0x808, 0x10; ${ipi(0x945, 0b101)}`, [0, 0, 0x45]],
    ["an NMI", ipi(0x400, 1), [0, 2, 0]],
    ["the fast hypercall", "mov ecx, 0x1000b; mov edx, 0x46; mov r8d, 0b1010; vmcall", [0, 0x46, 0]],
    ["the hypercall", `mov edx, ${SPARE}; mov dword ptr [rdx], 0x47; mov dword ptr [rdx + 8], 6; mov ecx, 0xb; vmcall`, [0, 0x47, 0x47]],
    [
      "the I/O APIC",
      "mov edi, 0xfec00000; mov dword ptr [rdi], 0x1b; mov dword ptr [rdi + 16], 0x2000000; mov dword ptr [rdi], 0x1a; mov dword ptr [rdi + 16], 0x8048",
      [0, 0, 0x48],
    ],
  ])("an interrupt by %s reaches those that it names", async (_, send, vectors) => {
    // An interrupt's handler halts, and a last interrupt of the lowest priority ends the wait of the others.
    const wait = "sti; hlt";
    await rig.load([`enable_apic; barrier; ${send}; ${ipi(0x8_0020, 0)}; ${wait}`, ...Array(2).fill(`enable_apic; barrier; ${wait}`)]);
    rig.partition.interruptLine(5).set(true);
    await rig.resume();
    expect(states().map(({ r15 }) => Number(r15))).toEqual(vectors.map((vector) => vector || 0x20));
  });

  test("two NMIs that arrive in one slice are both taken", async () => {
    const countNmis = `lea rax, [rip + 3f]; mov [0x8020], ax; shr eax, 16; mov [0x8026], ax; jmp 4f; 3: inc rbx; iretq; 4:`;
    await rig.load([`${countNmis} mov byte ptr [${SHARED}], 1; ${awaitByte(SHARED, 2)}`]);
    const { partition } = rig;
    void rig.resume();
    await expect.poll(() => rig.read(SHARED), { timeout: 60_000 }).toBe(1n);
    await partition.pause();
    await partition.bootVp.calls.writeMsr(0x830, 0x400n);
    partition.bootVp.mailbox.injectInterrupt(2);
    partition.memory.writeU8(SHARED, 2);
    await rig.finish();
    expect(states()[0]!.rbx).toBe(2n);
  });

  test("the idle MSR waits with interrupts off until an IPI comes", async () => {
    const idle = `enable_apic; barrier; mov ecx, 0x400000f0; rdmsr; mov rbx, [${SHARED}]`;
    await rig.run([`enable_apic; barrier; mov ebx, 100000; 1: dec ebx; jnz 1b; mov byte ptr [${SHARED}], 7; ${ipi(0x41, 1)}`, idle]);
    expect(states()[1]).toMatchObject({ rbx: 7n, r15: BigInt(NO_VECTOR) });
  });

  test("each knows its index and the topology, and can reach only its own registers", async () => {
    const getOthersRegister = `
      mov edx, ${SPARE}; mov qword ptr [rdx], -1; mov dword ptr [rdx + 8], 2; mov dword ptr [rdx + 16], 0x90003
      lea r8, [rdx + 64]; mov rcx, 0x100000050; vmcall; movzx ebp, ax`;
    const program = `mov ecx, 0x40000002; rdmsr; mov esi, eax; ${getOthersRegister}; mov eax, 1; cpuid; mov edi, ebx; mov eax, 11; mov ecx, 1; cpuid`;
    await rig.run([program, program, program]);
    expect(states().map(({ rsi, rdi, rax, rbx, rdx, rbp }) => [rsi, rdi >> 16n, rax, rbx, rdx, rbp].map(Number))).toEqual([
      [0, 0x004, 2, 3, 0, 6],
      [1, 0x104, 2, 3, 1, 6],
      [2, 0x204, 2, 3, 2, 0],
    ]);
  });

  test("a triple fault of one stops all, and names it", async () => {
    await rig.load(["1: jmp 1b", `lidt [${SHARED}]; ud2`]);
    expect((await rig.resume()).message).toMatch(/^triple fault, which began with an invalid opcode.*, on processor 1$/);
  });
});
