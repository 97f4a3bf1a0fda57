// The least that 64-bit test code needs in the first 2 MiB of memory.
import { type ProcessorState, resetProcessorState } from "../processor-state.ts";

const PML4 = 0x1000;
const PDPT = 0x2000;
const DIRECTORIES = 0x3000;
const GDT = 0x7000;
const IDT = 0x8000;
const HANDLERS = 0x9000;
const STACK = 0xf000;
export const CODE = 0x1_0000;
/** Free for data. */
export const DATA = 0x2_0000;

export function code(hex: string): Uint8Array {
  return Uint8Array.from(Buffer.from(hex.replaceAll(" ", ""), "hex"));
}

export function quads(...values: (bigint | number)[]): Uint8Array {
  return new Uint8Array(BigUint64Array.from(values, BigInt).buffer);
}

/** Maps the first 4 GiB to themselves. Each interrupt's handler puts its vector in R15 and halts. */
export function enterLongMode(write: (gpa: number, bytes: Uint8Array) => void): ProcessorState {
  write(PML4, quads(PDPT | 3));
  write(PDPT, quads(...[0, 1, 2, 3].map((index) => (DIRECTORIES + index * 0x1000) | 3)));
  write(DIRECTORIES, quads(...Array.from({ length: 2048 }, (_, index) => index * 2 ** 21 + 0x83)));
  write(GDT, quads(0, 0x00af_9b00_0000_ffffn, 0x00cf_9300_0000_ffffn));
  for (let vector = 0; vector < 256; vector++) {
    const handler = HANDLERS + vector * 8;
    write(handler, Uint8Array.of(0x41, 0xbf, vector, 0, 0, 0, 0xf4));
    write(IDT + vector * 16, quads((0x8e00_0008n << 16n) | BigInt(handler), 0));
  }
  const data = { selector: 0x10, base: 0n, limit: 0xffff_ffff, attributes: 0xc093 };
  return {
    ...resetProcessorState(),
    rip: BigInt(CODE),
    rsp: BigInt(STACK),
    r15: 0xffffn,
    cs: { ...data, selector: 8, attributes: 0xa09b },
    ss: data,
    ds: data,
    es: data,
    gdtr: { base: BigInt(GDT), limit: 23 },
    idtr: { base: BigInt(IDT), limit: 0xfff },
    cr0: 0x8000_0033n,
    cr3: BigInt(PML4),
    cr4: 0x620n,
    efer: 0x500n,
  };
}
