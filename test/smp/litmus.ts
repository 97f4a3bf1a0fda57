// Litmus tests: small races, run many times over, of which x86 forbids some outcome.
import { expect, test } from "vitest";
import { deviceRaces } from "./device-races.ts";
import { frameOf, PAGE_TABLE, Rig, type RigOptions, SCATTERED, SHARED, SPARE } from "./rig.ts";

const CELLS = 128;
const OUTCOMES = 0x2_4000;
const HISTOGRAM = SHARED + 0x800;

/**
 * A shape gives each processor a few instructions, over the variables X and Y. A round writes R13 to them, which no earlier round has
 * written. `saw` reports whether a register holds that value, as one bit of the round's outcome.
 */
interface Shape {
  threads: string[];
  forbidden?: number;
}

const [X, Y] = ["qword ptr [rdi - 8]", "qword ptr [rdi]"];
const saw = (register: string, bit: number) => `cmp ${register}, r13; sete byte ptr [rsi + ${bit * 0x1000}]`;
const bufferedStores = (store: (variable: string) => string) => [
  `${store(X)}; mov r8, ${Y}; ${saw("r8", 0)}`,
  `${store(Y)}; mov r8, ${X}; ${saw("r8", 1)}`,
];
const readBoth = (first: string, second: string, bit: number) =>
  `mov r8, ${first}; mov r9, ${second}; ${saw("r8", bit)}; ${saw("r9", bit + 1)}`;

const SHAPES: Record<string, Shape> = {
  "message passing": { threads: [`mov ${X}, r13; mov ${Y}, r13`, readBoth(Y, X, 0)], forbidden: 0b01 },
  "message passing downwards": { threads: [`mov ${Y}, r13; mov ${X}, r13`, readBoth(X, Y, 0)], forbidden: 0b01 },
  "load buffering": {
    threads: [`mov r8, ${X}; mov ${Y}, r13; ${saw("r8", 0)}`, `mov r8, ${Y}; mov ${X}, r13; ${saw("r8", 1)}`],
    forbidden: 0b11,
  },
  // Each may miss the other's store, but never its own.
  "store buffering without a fence": {
    threads: [`mov ${X}, r13; ${readBoth(X, Y, 0)}`, `mov ${Y}, r13; ${readBoth(Y, X, 2)}`],
  },
  "store buffering with MFENCE": { threads: bufferedStores((to) => `mov ${to}, r13; mfence`), forbidden: 0 },
  "store buffering with LOCK": { threads: bufferedStores((to) => `mov ${to}, r13; lock add dword ptr [rsp - 4], 0`), forbidden: 0 },
  "store buffering with XCHG": { threads: bufferedStores((to) => `mov rax, r13; xchg ${to}, rax`), forbidden: 0 },
  "store buffering with CPUID": { threads: bufferedStores((to) => `xor eax, eax; mov ${to}, r13; cpuid`), forbidden: 0 },
  IRIW: { threads: [`mov ${X}, r13`, `mov ${Y}, r13`, readBoth(X, Y, 0), readBoth(Y, X, 2)], forbidden: 0b0101 },
};

/** Half of the rounds have X and Y in two cache lines, and half in two pages. Returns how often each outcome came. */
async function runShape(rig: Rig, threads: string[], batches: number): Promise<number[]> {
  const tally = `
    mov esi, ${OUTCOMES}
    3: xor eax, eax
    ${[3, 2, 1, 0].map((bit) => `add eax, eax; or al, [rsi + ${bit * 0x1000}]`).join(";")}
    inc qword ptr [${HISTOGRAM} + rax * 8]
    inc esi; cmp esi, ${OUTCOMES + CELLS}; jne 3b`;
  const program = (body: string, index: number) => `
    1: inc r13; barrier
    mov edi, ${SCATTERED + 0x1000}; mov esi, ${OUTCOMES}
    2: ${body}
    add edi, 0x1800; inc esi; cmp esi, ${OUTCOMES + CELLS}; jne 2b
    barrier
    ${index === 0 ? tally : ""}
    cmp r13, ${batches}; jne 1b`;
  await rig.run(threads.map(program));
  return Array.from({ length: 16 }, (_, outcome) => Number(rig.read(HISTOGRAM + outcome * 8)));
}

const repeated = (rounds: number, body: string) => `barrier; mov r12d, ${rounds}; 7: ${body}; dec r12d; jnz 7b`;

const SIZES = { 1: ["byte", "al", "dl"], 2: ["word", "ax", "dx"], 4: ["dword", "eax", "edx"], 8: ["qword", "rax", "rdx"] };

/** Each of these adds one to the counter, so together they add six. */
function increments(size: number, address: number): string {
  const [width, a, d] = SIZES[size];
  const counter = `${width} ptr [${address}]`;
  return `
    lock inc ${counter}; lock add ${counter}, 3; lock sub ${counter}, 1; lock dec ${counter}
    mov edx, 1; lock xadd ${counter}, ${d}
    stc; lock adc ${counter}, 1
    mov ${a}, ${counter}; 1: lea rdx, [rax + 1]; lock cmpxchg ${counter}, ${d}; jnz 1b`;
}

const PLACES = {
  aligned: SCATTERED + 0x100,
  unaligned: SCATTERED + 0x101,
  "across a cache line": SCATTERED + 0x13f,
  "across a page": SCATTERED + 0xfff,
};

function lockedTests(rig: Rig, cpus: number, rounds: number): void {
  const everyone = (program: (index: number) => string) => Array.from({ length: cpus }, (_, index) => program(index));

  test.each(Object.entries(PLACES))("locked counters of every size, %s, lose nothing and spare their neighbours", async (place, start) => {
    // An operand that is split stops the other processors, which takes far longer.
    const count = Math.ceil(rounds / (place === "aligned" ? 6 : 60)) | 1;
    const counters = [1, 2, 4, 8].map((size) => ({ size, address: start + size * 0x2000 }));
    const neighbourOf = (index: number, { size, address }) => [address - 1, address + size][index];
    const body = (index: number) =>
      counters.map((it) => increments(it.size, it.address) + (index < 2 ? `; inc byte ptr [${neighbourOf(index, it)}]` : "")).join("\n");
    await rig.run(everyone((index) => repeated(count, body(index))));
    for (const counter of counters) {
      expect(rig.read(counter.address, counter.size)).toBe(BigInt.asUintN(counter.size * 8, BigInt(6 * count * cpus)));
      expect([0, 1].map((index) => Number(rig.read(neighbourOf(index, counter), 1)))).toEqual([count % 256, count % 256]);
    }
  });

  test.each([
    ["XCHG", "mov al, 1; xchg [rdi], al; test al, al; jz 2f", "mov byte ptr [rdi], 0"],
    ["BTS", "lock bts dword ptr [rdi], 5; jnc 2f", "lock btr dword ptr [rdi], 5"],
  ])("a spin lock of %s lets in one at a time", async (_, take, release) => {
    const count = Math.ceil(rounds / 2);
    await rig.run(
      everyone(() => repeated(count, `mov edi, ${SHARED}; 1: ${take}; pause; jmp 1b; 2: inc qword ptr [rdi + 64]; ${release}`)),
    );
    expect(rig.read(SHARED + 64)).toBe(BigInt(count * cpus));
  });

  test("CMPXCHG8B and CMPXCHG16B change both halves at once", async () => {
    const count = Math.ceil(rounds / 2);
    const step = (instruction: string, address: number) =>
      `xor eax, eax; xor edx, edx; 1: cmp rax, rdx; jne 9f; lea rbx, [rax + 1]; mov rcx, rbx; lock ${instruction} [${address}]; jnz 1b`;
    const inOrder = `mov rax, [${SHARED}]; cmp [${SHARED + 8}], rax; jb 9f; mov rax, [${SHARED + 8}]; cmp [${SHARED}], rax; jb 9f`;
    const body = `${step("cmpxchg16b", SHARED)}; ${inOrder}; ${step("cmpxchg8b", SCATTERED)}`;
    await rig.run(everyone(() => `${repeated(count, body)}; hlt; 9: ud2`));
    const total = BigInt(count * cpus);
    expect([rig.read(SHARED), rig.read(SHARED + 8), rig.read(SCATTERED, 4), rig.read(SCATTERED + 4, 4)]).toEqual(Array(4).fill(total));
  });

  test.each([
    ["a plain write", `inc qword ptr [${SHARED + 8}]`],
    ["a locked write", `lock inc qword ptr [${SHARED + 8}]`],
    ["a string", `mov edi, ${SHARED + 8}; mov rax, [rdi]; inc rax; mov ecx, 1; rep stosq`],
  ])("CMPXCHG16B never undoes %s to its other half", async (_, write) => {
    const count = Math.ceil(rounds / 20);
    await rig.run([repeated(count, `1: lea rbx, [rax + 1]; mov rcx, rdx; lock cmpxchg16b [${SHARED}]; jnz 1b`), repeated(count, write)]);
    expect([rig.read(SHARED), rig.read(SHARED + 8)]).toEqual([BigInt(count), BigInt(count)]);
  });

  test("CMPXCHG16B undoes no write while its page loses and regains its guard over and over", async () => {
    const [count, done] = [Math.ceil(rounds / 2), SHARED + 0x4000];
    const loseGuard = `test r12d, 127; jnz 3f; mov ecx, 300; 2: mov [${SHARED + 48}], ecx; dec ecx; jnz 2b; 3: nop`;
    await rig.run([
      `${repeated(count, `1: lea rbx, [rax + 1]; mov rcx, rdx; lock cmpxchg16b [${SHARED}]; jnz 1b; ${loseGuard}`)}; mov byte ptr [${done}], 1`,
      `barrier; 1: inc qword ptr [${SHARED + 8}]; inc rbp; mov ecx, 10; 2: dec ecx; jnz 2b; cmp byte ptr [${done}], 0; je 1b`,
    ]);
    expect([rig.read(SHARED), rig.read(SHARED + 8)]).toEqual([BigInt(count), rig.partition.vps[1].getState().rbp]);
  });

  test("the walk sets the dirty bit only in an entry that has not changed", async () => {
    // The first processor takes the page's right to be written and looks at the dirty bit, as a kernel does before it writes a page out.
    const entry = `qword ptr [${PAGE_TABLE}]`;
    const clean = `mov eax, ${frameOf(0) + 1}; xchg ${entry}, rax; mov ecx, 20; 1: test ${entry}, 0x40; jnz 9f; dec ecx; jnz 1b`;
    const retryFaults = `lea rax, [rip + 3f]; mov [0x80e0], ax; shr eax, 16; mov [0x80e6], ax; jmp 4f; 3: add rsp, 8; pause; iretq; 4:`;
    await rig.run([
      `${repeated(Math.ceil(rounds / 4), `${clean}; lock or ${entry}, 2`)}; mov byte ptr [${SHARED}], 1; hlt; 9: mov byte ptr [${SHARED}], 1; lock or ${entry}, 2; ud2`,
      `${retryFaults} mov rax, cr0; bts rax, 16; mov cr0, rax; barrier; 1: invlpg [${SCATTERED}]; inc qword ptr [${SCATTERED}]; cmp byte ptr [${SHARED}], 0; je 1b`,
    ]);
    expect(rig.read(SCATTERED)).toBeGreaterThan(0n);
  });
}

const awaitValue = (address: number, register: string) => `5: cmp [${address}], ${register}; je 6f; pause; jmp 5b; 6:`;

function coherenceTests(rig: Rig, rounds: number): void {
  test.each([
    ["cold", 1, Math.ceil(rounds / 10)],
    ["hot", 300_000, Math.ceil(rounds / 20_000) + 2],
  ])("%s code that another processor has changed runs as changed after CPUID", async (_, calls, count) => {
    const [changed, checked] = [SHARED, SHARED + 64];
    // The code is `mov eax, imm32; ret`. The reader also calls it while it is being changed, and then may get either value.
    const writer = `mov dword ptr [${SPARE + 4}], 0xc3000000; mov byte ptr [${SPARE + 3}], 0xb8; mov byte ptr [${SPARE + 8}], 0xc3
      ${repeated(count, `mov [${SPARE + 4}], r12d; mov [${changed}], r12d; ${awaitValue(checked, "r12d")} nop`)}`;
    const check = `5: call ${SPARE + 3}; cmp [${changed}], r12d; je 6f; pause; jmp 5b
      6: xor eax, eax; cpuid
      mov ebp, ${calls}; 1: call ${SPARE + 3}; cmp eax, r12d; setne al; or [${SHARED + 128}], al; dec ebp; jnz 1b
      mov [${checked}], r12d`;
    await rig.run([writer, repeated(count, check)]);
    expect([rig.read(checked), rig.read(SHARED + 128)]).toEqual([1n, 0n]);
  });

  test("a processor runs its own change to code at once, while another writes data beside it", async () => {
    const [done, wrong] = [SHARED, SHARED + 64];
    const change = `mov [${SPARE + 4}], r12d; call ${SPARE + 3}; cmp eax, r12d; setne al; or [${wrong}], al`;
    await rig.run([
      `mov byte ptr [${SPARE + 3}], 0xb8; mov byte ptr [${SPARE + 8}], 0xc3; ${repeated(Math.ceil(rounds / 5), change)}; mov byte ptr [${done}], 1`,
      `barrier; 1: inc qword ptr [${SPARE + 0x800}]; cmp byte ptr [${done}], 0; je 1b`,
    ]);
    expect([rig.read(done), rig.read(wrong)]).toEqual([1n, 0n]);
  });

  test.each([
    ["a list", 3n | (1n << 32n)],
    ["an address space", 2n],
  ])("no processor uses a mapping after the flush of %s has returned", async (_, control) => {
    const count = Math.ceil(rounds / 10);
    const [input, done, flushed, wrong] = [SPARE, SHARED, SHARED + 64, SHARED + 128];
    // Each round maps the other of two frames, which holds the round's number. The old one gets a lower number than any round has.
    const remap = `
      inc r13; xchg rbp, rsi; mov [rbp], r13
      lea rax, [rbp + 3]; mov [${PAGE_TABLE}], rax
      mov rcx, ${control}; mov edx, ${input}; vmcall; or [${wrong}], ax
      mov [${flushed}], r13; mov qword ptr [rsi], 0`;
    const remapper = `
      mov qword ptr [${input + 8}], 2; mov qword ptr [${input + 16}], 2; mov qword ptr [${input + 24}], ${SCATTERED}
      mov ebp, ${frameOf(0)}; mov esi, ${frameOf(1)}; inc r13; mov [rbp], r13
      ${repeated(count, remap)}; mov byte ptr [${done}], 1`;
    const reader = `barrier
      1: mov rax, [${flushed}]; mov rbx, [${SCATTERED}]; test rbx, rbx; jz 2f; cmp rbx, rax; jae 3f
      2: inc qword ptr [${wrong}]
      3: cmp byte ptr [${done}], 0; je 1b`;
    await rig.run([remapper, reader]);
    expect([rig.read(flushed), rig.read(wrong)]).toEqual([BigInt(count + 1), 0n]);
  });

  test("the TSC never goes back from one processor to another", async () => {
    const body = `mov rbx, [${SHARED}]; lfence; rdtsc; shl rdx, 32; or rax, rdx; cmp rax, rbx; setbe bl; or [${SHARED + 64}], bl; mov [${SHARED}], rax`;
    await rig.run([repeated(rounds, body), repeated(rounds, body)]);
    expect(rig.read(SHARED)).toBeGreaterThan(0n);
    expect(rig.read(SHARED + 64)).toBe(0n);
  });
}

/** Defines the tests for one kind of partition, in which each shape runs for at least `rounds`. */
export function litmusTests(options: RigOptions, rounds: number): void {
  const rig = Rig.shared(options);
  const shapes = Object.entries(SHAPES).filter(([, { threads }]) => threads.length <= options.cpus);
  test.each(shapes)("%s", async (_, { threads, forbidden }) => {
    const batches = Math.ceil(rounds / CELLS);
    const histogram = await runShape(rig, threads, batches);
    expect(histogram.reduce((sum, count) => sum + count)).toBe(batches * CELLS);
    const seen = histogram.flatMap((count, outcome) => (count > 0 ? [outcome] : []));
    expect(seen.filter((outcome) => (forbidden === undefined ? (outcome & 0b0101) !== 0b0101 : outcome === forbidden))).toEqual([]);
  });
  lockedTests(rig, options.cpus, rounds);
  deviceRaces(rig, options.cpus, rounds);
  coherenceTests(rig, rounds);
}
