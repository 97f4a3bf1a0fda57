import { GENERAL_REGISTERS, type GeneralRegister } from "../../src/hv/processor-state.ts";

export const SELECTORS = ["es", "cs", "ss", "ds", "fs", "gs"] as const;
export type Selector = (typeof SELECTORS)[number];

// oxfmt-ignore
export const FLAGS = {
  cf: 0x1, pf: 0x4, af: 0x10, zf: 0x40, sf: 0x80, tf: 0x100, if: 0x200, df: 0x400, of: 0x800,
  nt: 0x4000, rf: 0x1_0000, ac: 0x4_0000, id: 0x20_0000,
} as const;
export const ARITHMETIC_FLAGS = FLAGS.cf | FLAGS.pf | FLAGS.af | FLAGS.zf | FLAGS.sf | FLAGS.of;

/** The offsets in a record. `struct registers` in native/runner.c has the same layout. */
export const AT = {
  general: 0,
  rip: 128,
  rflags: 136,
  fsBase: 144,
  gsBase: 152,
  selectors: 160,
  vector: 172,
  patches: 174,
  errorCode: 176,
  cr2: 184,
  // The image that FXSAVE writes.
  fxsave: 192,
  fcw: 192,
  fsw: 194,
  ftw: 196,
  fop: 198,
  mxcsr: 216,
  mxcsrMask: 220,
  st: 224,
  xmm: 352,
  // The upper halves of the vector registers.
  upper: 704,
  end: 960,
} as const;
export const RECORD_SIZE = AT.end;

export interface Field {
  name: string;
  offset: number;
  size: number;
}

/** Everything in a record that two processors must agree on. */
export const FIELDS: readonly Field[] = [
  { name: "vector", offset: AT.vector, size: 2 },
  { name: "error code", offset: AT.errorCode, size: 4 },
  { name: "cr2", offset: AT.cr2, size: 8 },
  { name: "rip", offset: AT.rip, size: 8 },
  { name: "rflags", offset: AT.rflags, size: 4 },
  ...GENERAL_REGISTERS.map((name, i) => ({ name, offset: AT.general + i * 8, size: 8 })),
  ...SELECTORS.map((name, i) => ({ name, offset: AT.selectors + i * 2, size: 2 })),
  { name: "fs.base", offset: AT.fsBase, size: 8 },
  { name: "gs.base", offset: AT.gsBase, size: 8 },
  { name: "fcw", offset: AT.fcw, size: 2 },
  { name: "fsw", offset: AT.fsw, size: 2 },
  { name: "ftw", offset: AT.ftw, size: 1 },
  { name: "mxcsr", offset: AT.mxcsr, size: 4 },
  ...Array.from({ length: 8 }, (_, i) => ({ name: `st${i}`, offset: AT.st + i * 16, size: 10 })),
  ...Array.from({ length: 16 }, (_, i) => ({ name: `xmm${i}`, offset: AT.xmm + i * 16, size: 16 })),
  ...Array.from({ length: 16 }, (_, i) => ({ name: `ymm${i}h`, offset: AT.upper + i * 16, size: 16 })),
];

/** What a program can see of the processor, with the exception that stopped it, in one flat record. */
export class Registers {
  readonly bytes: Buffer;

  constructor(bytes: Buffer = Buffer.allocUnsafe(RECORD_SIZE).fill(0)) {
    this.bytes = bytes;
  }

  /** As a new Linux process has them: zero, with interrupts on and floating-point exceptions masked. */
  static initial(): Registers {
    const registers = new Registers();
    registers.flags = FLAGS.if | 2;
    registers.bytes.writeUInt16LE(0x37f, AT.fcw);
    registers.bytes.writeUInt32LE(0x1f80, AT.mxcsr);
    return registers;
  }

  clone(): Registers {
    return new Registers(Buffer.from(this.bytes));
  }

  get(register: number | GeneralRegister): bigint {
    return this.bytes.readBigUInt64LE(generalOffset(register));
  }

  set(register: number | GeneralRegister, value: bigint): void {
    this.setQuad(generalOffset(register), value);
  }

  setQuad(offset: number, value: bigint): void {
    this.bytes.writeBigUInt64LE(BigInt.asUintN(64, value), offset);
  }

  get rip(): bigint {
    return this.bytes.readBigUInt64LE(AT.rip);
  }

  set rip(value: bigint) {
    this.setQuad(AT.rip, value);
  }

  get flags(): number {
    return this.bytes.readUInt32LE(AT.rflags);
  }

  set flags(value: number) {
    this.bytes.writeUInt32LE(value >>> 0, AT.rflags);
  }

  get vector(): number {
    return this.bytes.readUInt16LE(AT.vector);
  }

  get errorCode(): number {
    return this.bytes.readUInt32LE(AT.errorCode);
  }

  get cr2(): bigint {
    return this.bytes.readBigUInt64LE(AT.cr2);
  }

  selector(name: Selector): number {
    return this.bytes.readUInt16LE(AT.selectors + SELECTORS.indexOf(name) * 2);
  }

  setSelector(name: Selector, value: number): void {
    this.bytes.writeUInt16LE(value, AT.selectors + SELECTORS.indexOf(name) * 2);
  }

  /** ST(i), counted from the top of the stack. */
  st(i: number): Buffer {
    return this.bytes.subarray(AT.st + i * 16, AT.st + i * 16 + 10);
  }

  xmm(i: number): Buffer {
    return this.bytes.subarray(AT.xmm + i * 16, AT.xmm + i * 16 + 16);
  }

  upperHalf(i: number): Buffer {
    return this.bytes.subarray(AT.upper + i * 16, AT.upper + i * 16 + 16);
  }

  /** A copy of a whole vector register. */
  ymm(i: number): Buffer {
    return Buffer.concat([this.xmm(i), this.upperHalf(i)]);
  }

  setYmm(i: number, value: Buffer): void {
    value.copy(this.xmm(i));
    value.copy(this.upperHalf(i), 0, 16);
  }

  format({ offset, size }: Field): string {
    return Buffer.from(this.bytes.subarray(offset, offset + size))
      .reverse()
      .toString("hex");
  }
}

function generalOffset(register: number | GeneralRegister): number {
  return AT.general + 8 * (typeof register === "number" ? register : GENERAL_REGISTERS.indexOf(register));
}
