// The registers with which a case starts.

import { type Bitness, LOCAL, segmentBase, USER_CODE, USER_CODE_32, USER_DATA, VIEWS } from "./arena.ts";
import type { Instruction } from "./iced.ts";
import type { Random } from "./random.ts";
import { ARITHMETIC_FLAGS, AT, FLAGS, Registers } from "./registers.ts";
import type { Palette, ValueKind } from "./values.ts";

const ODD_SEGMENTS = [LOCAL.wrapping, LOCAL.short, LOCAL.expandDown, LOCAL.data32, LOCAL.data16];

function chooseSegments(random: Random, registers: Registers, bitness: Bitness): void {
  const flat = bitness === 64 || (bitness === 32 && !random.oneIn(4));
  const code = bitness === 16 ? LOCAL.code16 : flat || random.oneIn(2) ? USER_CODE_32 : LOCAL.code32;
  registers.setSelector("cs", bitness === 64 ? USER_CODE : code);
  const usual = () => (random.oneIn(2) ? random.pick(ODD_SEGMENTS) : LOCAL.data16);
  const unusual = () => (random.oneIn(8) ? random.pick([0, LOCAL.readOnly, LOCAL.code32]) : usual());
  registers.setSelector("ss", flat ? USER_DATA : usual());
  for (const name of ["ds", "es"] as const) {
    // 64-bit code must ignore the base and the limit.
    const odd = bitness === 64 ? random.oneIn(4) : !flat;
    registers.setSelector(name, odd ? unusual() : USER_DATA);
  }
  for (const [name, at] of [
    ["fs", AT.fsBase],
    ["gs", AT.gsBase],
  ] as const) {
    const selector = bitness === 64 ? 0 : unusual();
    registers.setSelector(name, selector);
    const base = random.pick([...VIEWS, 0n, 0x1008n, 0x7fff_ffff_e000n]);
    registers.setQuad(at, bitness === 64 ? base : segmentBase(selector));
  }
}

/** Segments, flags, and noise in every register. */
export function initialRegisters(random: Random, bitness: Bitness): Registers {
  const registers = Registers.initial();
  const { bytes } = registers;
  chooseSegments(random, registers, bitness);
  // Outside 64-bit mode the upper halves and the upper registers are not defined to survive.
  const count = bitness === 64 ? 16 : 8;
  for (let at = 0; at < count * 8; at += bitness === 64 ? 4 : 8) bytes.writeUInt32LE(random.u32(), AT.general + at);
  for (const start of [AT.xmm, AT.upper]) for (let at = 0; at < count * 16; at += 4) bytes.writeUInt32LE(random.u32(), start + at);
  registers.flags |= random.u32() & (ARITHMETIC_FLAGS | FLAGS.id);
  if (random.oneIn(4)) registers.flags |= FLAGS.df;
  if (random.oneIn(60)) registers.flags |= FLAGS.tf;
  if (random.oneIn(60)) registers.flags |= FLAGS.ac;
  return registers;
}

/** What the source operand holds, by iced's name for its element. */
export function kindOf(elementType: string, mnemonic: string): ValueKind {
  if (/^v?pcmp.str/.test(mnemonic)) return "text";
  if (elementType === "Float16") return "i16";
  if (elementType === "Bcd") return "bcd";
  const [, float, bits] = /^(Float)?\D*(8|16|32|64|80)$/.exec(elementType) ?? [];
  return `${float ? "f" : "i"}${bits ?? 64}` as ValueKind;
}

export function randomMxcsr(random: Random): number {
  const masks = random.oneIn(5) ? random.u32() & 0x1f80 : 0x1f80;
  const sticky = random.oneIn(3) ? random.u32() & 0x3f : 0;
  // Rounding control, flush to zero, and denormals are zeros.
  const modes = random.oneIn(2) ? random.u32() & 0xe040 : 0;
  return masks | sticky | modes;
}

function setX87(random: Random, palette: Palette, registers: Registers): void {
  const masks = random.oneIn(6) ? random.u32() & 0x3f : 0x3f;
  const precision = random.pick([3, 3, 3, 2, 0]);
  const rounding = random.oneIn(2) ? random.below(4) : 0;
  registers.bytes.writeUInt16LE(0x40 | masks | (precision << 8) | (rounding << 10), AT.fcw);

  const top = random.below(8);
  // A flag that is not masked is a pending exception.
  const sticky = random.oneIn(3) ? random.u32() & (random.oneIn(10) ? 0x3f : masks) : 0;
  const summary = sticky & ~masks ? 0x8080 : 0;
  registers.bytes.writeUInt16LE((random.u32() & 0x4700) | (top << 11) | sticky | summary, AT.fsw);

  // Mostly seven values, so that every operand but one is there and a push has room.
  const occupied = random.oneIn(6) ? random.pick([0, 0xff, 0xff, random.below(256)]) : 0x7f;
  registers.bytes[AT.ftw] = (occupied << top) | (occupied >> (8 - top));
  for (let i = 0; i < 8; i++) palette.fill(registers.st(i), "f80");
}

export function usesX87(instruction: Instruction): boolean {
  return (
    instruction.features.some((name) => name.startsWith("FPU")) || /^(wait|emms|fxsave|fxrstor|xsave|xrstor)/.test(instruction.mnemonic)
  );
}

/** Gives each register that the instruction uses a value worth trying. */
export function chooseOperands(random: Random, palette: Palette, registers: Registers, instruction: Instruction, bitness: Bitness): void {
  const kind = instruction.mnemonic === "vcvtps2ph" ? "f32" : kindOf(instruction.elementType, instruction.mnemonic);
  const files = new Set(instruction.registers.map(({ file }) => file));
  if (usesX87(instruction) || files.has("mm")) setX87(random, palette, registers);
  if (files.has("xmm") || files.has("mm") || /mxcsr|save|rstor/.test(instruction.mnemonic)) {
    registers.bytes.writeUInt32LE(randomMxcsr(random), AT.mxcsr);
  }
  for (const { file, number } of instruction.registers) {
    if (file === "xmm") registers.setYmm(number, palette.fill(Buffer.alloc(32), kind));
    if (file === "mm") {
      const top = (registers.bytes.readUInt16LE(AT.fsw) >> 11) & 7;
      palette.fill(registers.st((number - top) & 7).subarray(0, 8), kind);
    }
    if (file === "gpr") {
      const register = registers.bytes.subarray(number * 8, number * 8 + (bitness === 64 ? 8 : 4));
      if (kind === "text") registers.set(number, BigInt.asUintN(bitness === 64 ? 64 : 32, BigInt(random.between(-20, 20))));
      // Filling with narrow elements puts an edge into AH as well as AL.
      else palette.fill(register, kind.startsWith("i") && random.oneIn(2) ? kind : "i64");
    }
  }
}
