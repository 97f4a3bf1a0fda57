// What sets the two models of processor apart.
import { expect, test } from "vitest";
import { CR4, XCR0 } from "../../src/abi/vp.ts";
import { DATA, describeMachine, DONE, GP, PAGE_ROOT, PF, UD } from "./bare-machine.ts";

const OSXSAVE = 0x4_0000;
const [PRESENT, LARGE] = [1, 0x80];
const SECOND_GIB = 0x4000_0000;
const SECOND_GIB_ENTRY = PAGE_ROOT + 0x1008;

// oxfmt-ignore
const ONLY_IN_V3 = [
  "vpaddd %ymm0, %ymm1, %ymm2", "vaddss %xmm0, %xmm1, %xmm2", "vzeroupper", "vfmadd231pd %ymm0, %ymm1, %ymm2", "vcvtph2ps %xmm0, %ymm1",
  "andn %eax, %ebx, %ecx", "mulx %rax, %rbx, %rcx", "movbe (%rbx), %eax", "adcx %rax, %rbx", "aesenc %xmm0, %xmm1",
  "pclmulqdq $0, %xmm0, %xmm1", "sha256msg1 %xmm0, %xmm1", "rdseed %eax", "xsaveopt (%rbx)", "xsavec (%rbx)",
];

function cpuid(pc, rax, rcx = 0) {
  pc.run("cpuid", { rax, rcx, rbx: -1, rdx: -1 });
  return ["rax", "rbx", "rcx", "rdx"].map((name) => Number(pc.register(name)));
}

const text = (words) => Buffer.from(Uint32Array.from(words).buffer).toString("latin1").replace(/\0+$/, "");

/** A snapshot's guest has read these once and for all, so no bit may ever change. */
const features = (pc) => [...cpuid(pc, 1).slice(2), ...cpuid(pc, 7).slice(1), ...cpuid(pc, 0x8000_0001).slice(2)];

function enableXsave(pc, components) {
  pc.setBits(CR4, OSXSAVE);
  pc.setField(XCR0, components);
}

function testsOfV2(pc) {
  test("names the vendor, the model and the hypervisor", () => {
    const [, ebx, ecx, edx] = cpuid(pc, 0);
    const hypervisor = text(cpuid(pc, 0x4000_0000).slice(1));
    expect([text([ebx, edx, ecx]), cpuid(pc, 1)[0], hypervisor]).toEqual(["GenuineIntel", 0x3_0661, "Microsoft Hv"]);
    expect(text([2, 3, 4].flatMap((leaf) => cpuid(pc, 0x8000_0000 + leaf)))).toBe("tabvisor virtual x86-64 processor @ 1.00GHz");
  });

  test("gives the features of the first release", () => {
    expect(features(pc)).toEqual([0xc4b8_2201, 0x078b_fbfd, 0x10_2281, 4, 0x10, 0x101, 0x2810_0800]);
    expect([cpuid(pc, 0xd), cpuid(pc, 0xd, 1), cpuid(pc, 0xd, 2), cpuid(pc, 0x20)]).toEqual([
      [3, 576, 576, 0],
      [0, 0, 0, 0],
      [0, 0, 0, 0],
      [0, 0, 0, 0],
    ]);
  });

  test.each(ONLY_IN_V3)("%s is undefined", (instruction) => {
    enableXsave(pc, 3);
    expect(pc.run(instruction, { rbx: DATA })).toMatchObject({ vector: UD, at: 0 });
  });

  test("LZCNT acts as BSR", () => {
    pc.run("lzcnt %eax, %ebx", { rax: 16 });
    expect(pc.register("rbx")).toBe(4n);
  });

  test("it refuses AVX's component, the compacted format, the MSRs of speculation and 1 GiB pages", () => {
    enableXsave(pc, 3);
    pc.ram[DATA + 527] = 0x80;
    const refused = [pc.run("xsetbv", { rax: 7 }), pc.run(`xrstor ${DATA}`, { rax: 3 })];
    refused.push(pc.run("rdmsr", { rcx: 0x48 }), pc.run("rdmsr", { rcx: 0x10a }));
    expect(refused.map(({ vector }) => vector)).toEqual([GP, GP, GP, GP]);
    pc.write(SECOND_GIB_ENTRY, 8, [PRESENT | LARGE]);
    expect(pc.run(`mov ${SECOND_GIB}, %al`)).toMatchObject({ vector: PF, code: 9 });
  });
}
describeMachine("x86-64-v2", "long", testsOfV2, "v2");

describeMachine("x86-64-v3", "long", (pc) => {
  test("gives the documented features", () => {
    expect([cpuid(pc, 1)[0], ...features(pc)]).toEqual([
      0xa_06f3, 0xf6f8_3203, 0x078b_fbfd, 0x201c_23a9, 4, 0x2400_0010, 0x121, 0x2c10_0800,
    ]);
    expect([cpuid(pc, 7)[0], ...cpuid(pc, 7, 1), ...cpuid(pc, 7, 2)]).toEqual([2, 0x800, 0, 0, 0, 0, 0, 0, 0x10]);
  });

  test("mirrors CR4.OSXSAVE, and gives the size of the components that XCR0 enables", () => {
    enableXsave(pc, 3);
    expect([(cpuid(pc, 1)[2] >> 27) & 1, ...cpuid(pc, 0xd)]).toEqual([1, 7, 576, 832, 0]);
    enableXsave(pc, 7);
    expect([cpuid(pc, 0xd), cpuid(pc, 0xd, 1), cpuid(pc, 0xd, 2)]).toEqual([
      [7, 832, 832, 0],
      [3, 832, 0, 0],
      [256, 576, 0, 0],
    ]);
  });

  test.each(ONLY_IN_V3)("%s runs", (instruction) => {
    enableXsave(pc, 7);
    expect(pc.run(instruction, { rbx: DATA }).vector).toBe(DONE);
  });

  test("a page of 1 GiB maps all of that, and INVLPG anywhere in it drops all of it", () => {
    pc.write(SECOND_GIB_ENTRY, 8, [PRESENT | LARGE]);
    pc.write(DATA, 4, [42]);
    const read = `mov ${SECOND_GIB + DATA}, %ecx`;
    const stop = pc.run(`${read}; movq $0, ${SECOND_GIB_ENTRY}; invlpg ${2 * SECOND_GIB - 1}; here: ${read}`);
    expect([pc.register("rcx"), stop.vector, stop.at]).toEqual([42n, PF, 0]);
  });

  test("the address of a 1 GiB page must be aligned", () => {
    pc.write(SECOND_GIB_ENTRY, 8, [0x20_0000 | PRESENT | LARGE]);
    expect(pc.run(`mov ${SECOND_GIB}, %al`)).toMatchObject({ vector: PF, code: 9 });
  });
});
