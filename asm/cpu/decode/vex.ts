// The VEX prefix. These functions take its last two bytes in their three-byte form, with no field inverted.

import { PREFIX_VEX, REX_W } from "./instruction";
import { NEEDS_L0, NEEDS_L1, NEEDS_NO_VVVV, NEEDS_W0, NEEDS_W0_IN_64, NEEDS_W1 } from "./table";

export const TWO_BYTE_VEX: u32 = 0xc5;
const INVERTED: u32 = 0x78e0;
const EXTENSIONS: u32 = 0xe0;
const LENGTH: u32 = 0x400;
const WIDTH: u32 = 0x8000;

/** Outside 64-bit mode, the prefix's first byte starts LES or LDS unless the next one would name a register. */
@inline export function startsVex(byte: u32, next: usize, codeSize: u32): bool {
  return (byte | 1) == TWO_BYTE_VEX && (codeSize == 8 || load<u8>(next) >= 0xc0);
}

/** `next` is the address after the prefix's first byte. */
export function readVex(byte: u32, next: usize, codeSize: u32): u32 {
  const short = <u32>load<u8>(next);
  const vex = (byte == TWO_BYTE_VEX ? (short & 0x80) | 0x61 | ((short & 0x7f) << 8) : <u32>load<u16>(next)) ^ INVERTED;
  return codeSize == 8 ? vex : vex & ~EXTENSIONS;
}

/** 1 stands for 0F, 2 for 0F 38, and 3 for 0F 3A. */
@inline export function mapOf(vex: u32): u32 {
  return vex & 0x1f;
}

@inline export function mandatoryPrefixOf(vex: u32): u32 {
  return (0xf2f3_6600 >>> ((vex >> 5) & 0x18)) & 0xff;
}

/** The value for `Instruction.prefixes`. */
@inline export function prefixesOf(vex: u32): u32 {
  return PREFIX_VEX | ((vex & EXTENSIONS) >> 5) | (vex & WIDTH ? REX_W : 0);
}

@inline export function registerOf(vex: u32, codeSize: u32): u32 {
  return (vex >> 11) & (codeSize == 8 ? 15 : 7);
}

/** The flags of the rows that the prefix does not fit. */
export function excludedBy(vex: u32, codeSize: u32): u32 {
  const width = !(vex & WIDTH) ? NEEDS_W1 : codeSize == 8 ? NEEDS_W0 | NEEDS_W0_IN_64 : NEEDS_W0;
  return width | (vex & LENGTH ? NEEDS_L0 : NEEDS_L1) | (registerOf(vex, 8) ? NEEDS_NO_VVVV : 0);
}
