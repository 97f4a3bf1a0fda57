// Descriptors in the GDT and the LDT, and the segment registers that cache them.

import { GDTR, SEGMENT_ATTRIBUTES, SEGMENT_BASE, SEGMENT_LIMIT, SEGMENT_SELECTOR } from "../../../src/abi/vp";
import { readSystem, writeSystemBit } from "../../mmu/access";
import { faulted, raise, raiseGp, VECTOR_GP, VECTOR_NP } from "../state/fault";
import { longModeActive } from "../state/mode";
import {
  ATTRIBUTE_BIG, ATTRIBUTE_CODE, ATTRIBUTE_DOWN_CONFORMING, ATTRIBUTE_LONG, ATTRIBUTE_PRESENT, ATTRIBUTE_READ_WRITE, isCanonical, LDTR,
  segmentAt, segmentAttributes,
} from "../state/registers";

export const ATTRIBUTE_ACCESSED: u32 = 1;
/** The S bit: code or data rather than a system descriptor. */
export const ATTRIBUTE_ORDINARY: u32 = 0x10;
export const ATTRIBUTE_GRANULAR: u32 = 0x8000;
export const REAL_MODE_DATA: u32 = 0x93;

// The types of system descriptors, with the S bit above them. Long mode keeps only the wide ones.
export const TYPE_TSS_16: u32 = 1;
export const TYPE_LDT: u32 = 2;
export const TYPE_CALL_GATE_16: u32 = 4;
export const TYPE_TASK_GATE: u32 = 5;
export const TYPE_INTERRUPT_GATE_16: u32 = 6;
export const TYPE_TSS: u32 = 9;
export const TYPE_CALL_GATE: u32 = 0xc;
export const TYPE_INTERRUPT_GATE: u32 = 0xe;
/** Tells a trap gate from an interrupt gate. */
export const TYPE_TRAP: u32 = 1;
export const TYPE_BUSY: u32 = 2;
/** Tells a 32- or 64-bit gate or TSS from a 16-bit one. */
export const TYPE_WIDE: u32 = 8;

export const SELECTOR_RPL: u32 = 3;
export const SELECTOR_LOCAL: u32 = 4;

@inline export function isNull(selector: u32): bool {
  return selector < 4;
}

@inline export function attributesOf(descriptor: u64): u32 {
  return <u32>(descriptor >> 40) & 0xf0ff;
}

@inline export function typeOf(descriptor: u64): u32 {
  return <u32>(descriptor >> 40) & 0x1f;
}

@inline export function dplOf(descriptor: u64): u32 {
  return <u32>(descriptor >> 45) & 3;
}

@inline export function baseOf(descriptor: u64): u64 {
  return ((descriptor >> 16) & 0xff_ffff) | ((descriptor >> 32) & 0xff00_0000);
}

@inline export function limitOf(descriptor: u64): u32 {
  const limit = (<u32>descriptor & 0xffff) | (<u32>(descriptor >> 32) & 0xf_0000);
  return attributesOf(descriptor) & ATTRIBUTE_GRANULAR ? (limit << 12) | 0xfff : limit;
}

@inline export function gateSelector(gate: u64): u32 {
  return <u32>gate >> 16;
}

/** In long mode, this is only the low half. */
@inline export function gateOffset(gate: u64): u64 {
  return (gate & 0xffff) | (typeOf(gate) & TYPE_WIDE ? (gate >> 32) & 0xffff_0000 : 0);
}

@inline function hasAll(descriptor: u64, attributes: u32): bool {
  return (attributesOf(descriptor) & attributes) == attributes;
}

@inline export function isPresent(descriptor: u64): bool {
  return hasAll(descriptor, ATTRIBUTE_PRESENT);
}

@inline export function isCode(descriptor: u64): bool {
  return hasAll(descriptor, ATTRIBUTE_ORDINARY | ATTRIBUTE_CODE);
}

@inline export function isConforming(descriptor: u64): bool {
  return hasAll(descriptor, ATTRIBUTE_ORDINARY | ATTRIBUTE_CODE | ATTRIBUTE_DOWN_CONFORMING);
}

@inline export function isReadable(descriptor: u64): bool {
  return hasAll(descriptor, isCode(descriptor) ? ATTRIBUTE_READ_WRITE : ATTRIBUTE_ORDINARY);
}

@inline export function isWritable(descriptor: u64): bool {
  return hasAll(descriptor, ATTRIBUTE_ORDINARY | ATTRIBUTE_READ_WRITE) && !isCode(descriptor);
}

@inline export function is64BitCode(descriptor: u64): bool {
  return (attributesOf(descriptor) & (ATTRIBUTE_LONG | ATTRIBUTE_BIG)) == ATTRIBUTE_LONG && longModeActive();
}

/** In long mode, code cannot be both 64-bit and 32-bit. */
@inline export function isRunnableCode(descriptor: u64): bool {
  return isCode(descriptor) && !(hasAll(descriptor, ATTRIBUTE_LONG | ATTRIBUTE_BIG) && longModeActive());
}

/** Raises a fault whose error code names a selector. */
export function reject(vector: u32, selector: u32): void {
  raise(vector, selector & ~SELECTOR_RPL);
}

/** Raises #NP for a descriptor that is not present. False after that or any earlier fault. */
@inline export function requirePresent(selector: u32, descriptor: u64): bool {
  if (!isPresent(descriptor)) reject(VECTOR_NP, selector);
  return !faulted();
}

/** The linear address of a byte of the GDT, the IDT, the LDT or the TSS, given the address of its register. */
@inline export function tableAddress(table: usize, offset: u32): u64 {
  const address = load<u64>(table, SEGMENT_BASE) + <u64>offset;
  return longModeActive() ? address : address & 0xffff_ffff;
}

@inline export function tableHolds(table: usize, offset: u32, size: u32): bool {
  return offset + size - 1 <= load<u32>(table, SEGMENT_LIMIT);
}

@inline function tableOf(selector: u32): usize {
  return selector & SELECTOR_LOCAL ? segmentAt(LDTR) : <usize>GDTR;
}

@inline export function descriptorAddress(selector: u32, offset: u32 = 0): u64 {
  return tableAddress(tableOf(selector), (selector & ~7) + offset);
}

@inline export function descriptorExists(selector: u32, size: u32): bool {
  if (isNull(selector)) return false;
  if (selector & SELECTOR_LOCAL && !(segmentAttributes(LDTR) & ATTRIBUTE_PRESENT)) return false;
  return tableHolds(tableOf(selector), selector & ~7, size);
}

/** Raises `vector` for a selector that is null or past its table's limit. */
export function readDescriptor(selector: u32, vector: u32): u64 {
  if (descriptorExists(selector, 8)) return readSystem(descriptorAddress(selector), 8);
  reject(vector, selector);
  return 0;
}

/** Completes the base or offset of a system descriptor, which in long mode has a second half. */
export function widenAddress(selector: u32, low: u64): u64 {
  if (!longModeActive()) return low;
  if (!descriptorExists(selector, 16)) reject(VECTOR_GP, selector);
  const high = readSystem(descriptorAddress(selector, 8), 8);
  if (typeOf(high)) reject(VECTOR_GP, selector);
  return low | (high << 32);
}

/** Every change to the accessed or the busy bit of a descriptor goes through here. It changes only that bit, atomically. */
export function writeDescriptorType(selector: u32, attributes: u32): void {
  const bit: u32 = attributes & ATTRIBUTE_ORDINARY ? 1 : TYPE_BUSY;
  writeSystemBit(descriptorAddress(selector, 5), <u8>bit, (attributes & bit) != 0);
}

@inline export function markAccessed(selector: u32, descriptor: u64): void {
  const attributes = attributesOf(descriptor);
  if (!(attributes & ATTRIBUTE_ACCESSED)) writeDescriptorType(selector, attributes | ATTRIBUTE_ACCESSED);
}

/** Checks nothing, and leaves `updateMode` to the caller. */
@inline export function setSegment(segment: u32, selector: u32, base: u64, limit: u32, attributes: u32): void {
  store<u64>(segmentAt(segment), base, SEGMENT_BASE);
  store<u64>(segmentAt(segment), <u64>limit | (<u64>(selector & 0xffff) << 32) | (<u64>attributes << 48), SEGMENT_LIMIT);
}

/** Marks a segment register as unusable. Its base and its limit stay as they are. */
@inline export function makeUnusable(segment: u32, selector: u32, level: u32 = 0): void {
  store<u16>(segmentAt(segment), selector, SEGMENT_SELECTOR);
  store<u16>(segmentAt(segment), level << 5, SEGMENT_ATTRIBUTES);
}

/** Loads a code or data descriptor that has passed its checks. Does nothing once the instruction has faulted. */
export function cacheDescriptor(segment: u32, selector: u32, descriptor: u64): void {
  markAccessed(selector, descriptor);
  if (faulted()) return;
  setSegment(segment, selector, baseOf(descriptor), limitOf(descriptor), attributesOf(descriptor) | ATTRIBUTE_ACCESSED);
}

/** What becomes RIP on entry to a code segment. Raises #GP if the segment does not reach it. */
export function entryPoint(code: u64, offset: u64): u64 {
  const wide = is64BitCode(code);
  if (wide ? !isCanonical(offset) : <u32>offset > limitOf(code)) raiseGp(0);
  return wide ? offset : offset & 0xffff_ffff;
}
