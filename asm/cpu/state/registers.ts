// The bits of the system registers, and access to registers of any size.

import { SEGMENT_ATTRIBUTES, SEGMENT_BASE, SEGMENT_LIMIT, SEGMENT_SELECTOR, SEGMENTS } from "../../../src/abi/vp";

export const CR0_PE: u64 = 1;
export const CR0_MP: u64 = 2;
export const CR0_EM: u64 = 4;
export const CR0_TS: u64 = 8;
export const CR0_NE: u64 = 0x20;
export const CR0_WP: u64 = 0x1_0000;
export const CR0_AM: u64 = 0x4_0000;
export const CR0_PG: u64 = 0x8000_0000;

export const CR4_PSE: u64 = 0x10;
export const CR4_PAE: u64 = 0x20;
export const CR4_PGE: u64 = 0x80;
export const CR4_OSFXSR: u64 = 0x200;
export const CR4_OSXMMEXCPT: u64 = 0x400;
export const CR4_OSXSAVE: u64 = 0x4_0000;
export const CR4_SMEP: u64 = 0x10_0000;
export const CR4_SMAP: u64 = 0x20_0000;

export const EFER_SCE: u64 = 1;
export const EFER_LME: u64 = 0x100;
export const EFER_LMA: u64 = 0x400;
export const EFER_NXE: u64 = 0x800;

export const ES: u32 = 0;
export const CS: u32 = 1;
export const SS: u32 = 2;
export const DS: u32 = 3;
export const FS: u32 = 4;
export const GS: u32 = 5;
export const LDTR: u32 = 6;
export const TR: u32 = 7;

/** For data, writable. For code, readable. */
export const ATTRIBUTE_READ_WRITE: u32 = 2;
/** For data, expands down. For code, conforming. */
export const ATTRIBUTE_DOWN_CONFORMING: u32 = 4;
export const ATTRIBUTE_CODE: u32 = 8;
export const ATTRIBUTE_PRESENT: u32 = 0x80;
export const ATTRIBUTE_LONG: u32 = 0x2000;
export const ATTRIBUTE_BIG: u32 = 0x4000;

@inline export function segmentAt(segment: u32): usize {
  return SEGMENTS + (segment << 4);
}

@inline export function segmentBase(segment: u32): u64 {
  return load<u64>(segmentAt(segment), SEGMENT_BASE);
}

@inline export function segmentLimit(segment: u32): u32 {
  return load<u32>(segmentAt(segment), SEGMENT_LIMIT);
}

@inline export function segmentSelector(segment: u32): u32 {
  return load<u16>(segmentAt(segment), SEGMENT_SELECTOR);
}

@inline export function segmentAttributes(segment: u32): u32 {
  return load<u16>(segmentAt(segment), SEGMENT_ATTRIBUTES);
}

/** Sizes are in bytes throughout. This is how many bits of a u64 lie above a value of that size. */
@inline export function spareBits(size: u32): u64 {
  return <u64>(64 - (size << 3));
}

@inline export function sizeMask(size: u32): u64 {
  return u64.MAX_VALUE >> spareBits(size);
}

@inline export function signExtend(value: u64, size: u32): i64 {
  return (<i64>(value << spareBits(size))) >> spareBits(size);
}

@inline export function readRegister(register: usize, size: u32): u64 {
  return load<u64>(register) & sizeMask(size);
}

/** A write of four bytes clears the upper half; smaller ones keep the rest. */
@inline export function writeRegister(register: usize, size: u32, value: u64): void {
  if (size >= 4) store<u64>(register, value & sizeMask(size));
  else if (size == 1) store<u8>(register, <u8>value);
  else store<u16>(register, <u16>value);
}

@inline export function isCanonical(address: u64): bool {
  return (<i64>(address << 16)) >> 16 == <i64>address;
}

@inline export function count(counter: usize, amount: u64 = 1): void {
  store<u64>(counter, load<u64>(counter) + amount);
}
