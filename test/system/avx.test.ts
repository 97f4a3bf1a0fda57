// What the comparison with the host cannot reach of AVX: its switches, its saved state, and what a fault leaves behind.
import { beforeEach, expect, test } from "vitest";
import { CR0, CR2, CR4, UPPER_HALF, VECTOR_SIZE, XCR0, XMM } from "../../src/abi/vp.ts";
import { DATA, describeMachine, DONE, GP, NM, PAGE_TABLE, PF, UD } from "./bare-machine.ts";

const OSXSAVE = 0x4_0000;
const ABSENT = DATA + 0x1000;
const [HEADER, UPPER_HALVES] = [512, 576];

describeMachine("AVX", "long", (pc) => {
  const ymmAt = (index) => pc.processor.state.byteOffset + XMM + index * VECTOR_SIZE;
  const ymm = (index) => new Int32Array(pc.processor.state.buffer, ymmAt(index), 8);

  beforeEach(() => {
    pc.setBits(CR4, OSXSAVE);
    pc.setField(XCR0, 7);
    pc.setPage(ABSENT, 0);
  });

  test("needs CR4.OSXSAVE and its bit in XCR0, and heeds CR0.TS, but BMI needs none of them", () => {
    const vectors = () => ["vpxor %ymm0, %ymm0, %ymm0", "andn %eax, %ebx, %ecx"].map((source) => pc.run(source).vector);
    pc.setBits(CR0, 8);
    expect(vectors()).toEqual([NM, DONE]);
    pc.setField(XCR0, 3);
    expect(vectors()).toEqual([UD, DONE]);
    pc.setField(XCR0, 7);
    pc.setField(CR4, pc.field(CR4) ^ BigInt(OSXSAVE));
    expect(vectors()).toEqual([UD, DONE]);
  });

  test("code that has run stops running when XSETBV takes AVX away", () => {
    expect(pc.run("here: vpxor %ymm0, %ymm0, %ymm0; dec %ebx; jnz here; xsetbv; jmp here", { rax: 3, rbx: 5 })).toMatchObject({
      vector: UD,
      at: 0,
    });
  });

  test.each(["xsave", "xsaveopt", "xsavec"])("%s and xrstor keep whole registers, also across two pages", (save) => {
    pc.setPage(ABSENT, 3);
    ymm(15).set([1, 2, 3, 4, 5, 6, 7, 8]);
    const rbx = ABSENT - 640;
    expect(pc.run(`${save} (%rbx); vzeroall; xrstor (%rbx)`, { rax: 7, rbx }).vector).toBe(DONE);
    expect([...ymm(15)]).toEqual([1, 2, 3, 4, 5, 6, 7, 8]);
    expect(pc.read(rbx + UPPER_HALVES + 15 * UPPER_HALF, 4, 4)).toEqual([5, 6, 7, 8]);
    expect(pc.read(rbx + HEADER, 4, 4)).toEqual(save === "xsavec" ? [7, 0, 7, 0x8000_0000] : [7, 0, 0, 0]);
  });

  test("XSAVEOPT leaves out upper halves that are all zero, and XRSTOR then clears them", () => {
    pc.ram.fill(0xaa, DATA + UPPER_HALVES, DATA + 832);
    pc.run(`vzeroupper; xsaveopt ${DATA}; vpcmpeqd %ymm3, %ymm3, %ymm3; xrstor ${DATA}`, { rax: 7 });
    expect([pc.ram[DATA + HEADER], pc.ram[DATA + UPPER_HALVES], ymm(3)[7]]).toEqual([3, 0xaa, 0]);
  });

  test("XRSTOR refuses a compacted area that has no room for a component that it claims", () => {
    pc.write(DATA + HEADER, 4, [7, 0, 3, 0x8000_0000]);
    expect(pc.run(`xrstor ${DATA}`, { rax: 7 }).vector).toBe(GP);
  });

  test("a masked move faults only for a lane that it selects, and then changes nothing", () => {
    const rbx = ABSENT - 16;
    pc.write(rbx, 4, [1, 2, 3, 4]);
    ymm(1).set([-1, 0, -1, -1, 0, 0, 0, 0]);
    expect([pc.run("vpmaskmovd (%rbx), %ymm1, %ymm0", { rbx }).vector, ...ymm(0)]).toEqual([DONE, 1, 0, 3, 4, 0, 0, 0, 0]);
    ymm(0).fill(9);
    ymm(1)[5] = -1;
    expect([pc.run("vpmaskmovd (%rbx), %ymm1, %ymm0", { rbx }).vector, pc.field(CR2), ymm(0)[0]]).toEqual([PF, BigInt(ABSENT + 4), 9]);
    expect([pc.run("vpmaskmovd %ymm0, %ymm1, (%rbx)", { rbx }).code, ...pc.read(rbx, 4, 4)]).toEqual([2, 1, 2, 3, 4]);
  });

  test("a gather keeps the lanes before a fault, and goes on from there", () => {
    pc.write(DATA, 4, [10, 11, 12]);
    pc.write(ABSENT, 4, [13]);
    ymm(0).fill(-1);
    ymm(1).set([2, 1, 0, 1024, 0, 1, 2, 1024]);
    ymm(2).fill(-1);
    expect(pc.run("vpgatherdd %ymm2, (%rbx,%ymm1,4), %ymm0", { rbx: DATA })).toMatchObject({ vector: PF, at: 0 });
    expect([...ymm(0), ...ymm(2)]).toEqual([12, 11, 10, -1, -1, -1, -1, -1, 0, 0, 0, -1, -1, -1, -1, -1]);
    pc.write(DATA, 4, [20, 21, 22]);
    pc.write(PAGE_TABLE + (ABSENT >> 12) * 8, 8, [ABSENT | 3]);
    expect([pc.resume().vector, ...ymm(0), ...ymm(2)]).toEqual([DONE, 12, 11, 10, 13, 20, 21, 22, 13, 0, 0, 0, 0, 0, 0, 0, 0]);
  });
});
