// Emits the body of one function. Its locals are named by slots, and declared when first used.
//
// An operand of 8 bytes is an i64. A smaller one is an i32, which may hold anything above its size.

import { byte, cursor, seek, signed, unsigned } from "./bytes";
import { BODY, BODY_HINTS } from "./layout";
import * as w from "./wasm";

// Slots 0 to 15 are the general registers, 16 to 31 the XMM registers, and 32 to 47 the upper halves of the vector registers.
export const FIRST_VECTOR: u32 = 16;
export const FIRST_UPPER_HALF: u32 = 32;
/** A set of registers, with one bit for the slot of each. */
export type RegisterSet = u64;
// The parameters of a region. Those of other functions take the same places.
export const LABEL: u32 = 48;
/** i64: the linear address of the region's first page. Offsets in the region count from it. */
export const BASE: u32 = 49;
/** How many guest calls are open as WebAssembly calls. */
export const DEPTH: u32 = 50;
// More i32 locals. TEMPORARY has four, FLAG_OPERAND three and WINDOW four.
export const TEMPORARY_32: u32 = 51;
export const FLAG_OPERAND_32: u32 = 55;
export const WINDOW: u32 = 58;
export const TLB_ENTRY: u32 = 62;
/** Why and where the region is left. See HUB_EXIT. */
export const EXIT: u32 = 63;
// i64 locals.
export const TEMPORARY_64: u32 = 64;
export const FLAG_OPERAND_64: u32 = 68;
export const ADDRESS: u32 = 71;
// Four each.
export const TEMPORARY_VECTOR: u32 = 72;
export const TEMPORARY_F32: u32 = 76;
export const TEMPORARY_F64: u32 = 80;
const SLOTS: u32 = 84;

export function typeOfSlot(slot: u32): u32 {
  if (slot >= TEMPORARY_VECTOR) return slot >= TEMPORARY_F64 ? w.TYPE_F64 : slot >= TEMPORARY_F32 ? w.TYPE_F32 : w.TYPE_V128;
  if (slot < FIRST_VECTOR || slot >= TEMPORARY_64 || slot == BASE) return w.TYPE_I64;
  return slot < LABEL ? w.TYPE_V128 : w.TYPE_I32;
}

/** One of four scratch locals for values of a size. They hold nothing from one instruction to the next. */
@inline export function temporary(size: u32, number: u32 = 0): u32 {
  return (size == 8 ? TEMPORARY_64 : TEMPORARY_32) + number;
}

/** For each slot, its local's index plus one. */
const LOCALS = memory.data(SLOTS);
const LOCAL_TYPES = memory.data(SLOTS);
let localCount: u32 = 0;
let parameterCount: u32 = 0;
let nesting: u32 = 0;
/** Branch hints so far: each a u32 with the offset in the body, doubled, plus one if it is likely. */
export let hintCount: u32 = 0;

export function beginFunction(): void {
  memory.fill(LOCALS, 0, SLOTS);
  localCount = parameterCount = nesting = hintCount = 0;
  seek(BODY);
}

function localOf(slot: u32): u32 {
  if (!load<u8>(LOCALS + slot)) {
    store<u8>(LOCAL_TYPES + localCount, typeOfSlot(slot));
    store<u8>(LOCALS + slot, ++localCount);
  }
  return <u32>load<u8>(LOCALS + slot) - 1;
}

/** Gives the next parameter a slot. */
export function parameter(slot: u32): void {
  localOf(slot);
  parameterCount++;
}

export function declareLocals(): void {
  unsigned(localCount - parameterCount);
  for (let local = parameterCount; local < localCount; local++) {
    byte(1);
    byte(load<u8>(LOCAL_TYPES + local));
  }
}

export function op(opcode: u32): void {
  byte(opcode);
}

/** An integer operation, given as its i32 opcode, for operands of a size. */
export function sized(opcode: u32, size: u32): void {
  byte(size != 8 ? opcode : opcode < w.CLZ ? opcode + 0x0b : opcode + 0x12);
}

export function simd(opcode: u32): void {
  byte(w.SIMD_PREFIX);
  unsigned(opcode);
}

export function constant(value: i64, size: u32 = 4): void {
  byte(size == 8 ? w.I64_CONST : w.I32_CONST);
  signed(size == 8 ? value : <i64>(<i32>value));
}

/** Applies an operation to the top of the stack and a constant. */
export function withConstant(opcode: u32, value: i64, size: u32 = 4): void {
  constant(value, size);
  sized(opcode, size);
}

export function addConstant(value: i64, size: u32): void {
  if (value) withConstant(w.ADD, value, size);
}

export function get(slot: u32): void {
  byte(w.LOCAL_GET);
  byte(localOf(slot));
}

export function set(slot: u32): void {
  byte(w.LOCAL_SET);
  byte(localOf(slot));
}

export function tee(slot: u32): void {
  byte(w.LOCAL_TEE);
  byte(localOf(slot));
}

/** Gets an integer local as the type for a size. */
export function getSized(slot: u32, size: u32): void {
  get(slot);
  const wide = typeOfSlot(slot) == w.TYPE_I64;
  if (wide != (size == 8)) byte(wide ? w.WRAP : w.EXTEND_U);
}

/** Clears or fills the bits of an i32 above a size of 1 or 2. */
export function normalize(size: u32, isSigned: bool): void {
  if (size >= 4) return;
  if (isSigned) byte(size == 1 ? w.I32_EXTEND8_S : w.I32_EXTEND16_S);
  else withConstant(w.AND, size == 1 ? 0xff : 0xffff);
}

/** What follows the opcode of a load or store. */
export function memoryArgument(offset: u32): void {
  byte(0);
  unsigned(offset);
}

export function access(opcode: u32, offset: u32): void {
  byte(opcode);
  memoryArgument(offset);
}

/** Loads from a fixed address. */
export function loadFixed(opcode: u32, address: usize): void {
  constant(0);
  access(opcode, address);
}

/** To store to a fixed address: this, then the value, then `access` with the address as its offset. */
export function beginFixedStore(): void {
  constant(0);
}

export function storeConstant(opcode: u32, address: usize, value: i64): void {
  beginFixedStore();
  constant(value, opcode == w.I64_STORE ? 8 : 4);
  access(opcode, address);
}

/** Pushes the linear address of an offset in the region. */
export function regionAddress(offset: i64): void {
  get(BASE);
  addConstant(offset, 8);
}

/** Says which way the `if` or `br_if` that comes next usually goes. The compiler moves the other way out of line. */
export function hint(likely: bool): void {
  store<u32>(BODY_HINTS + (hintCount++ << 2), (<u32>(cursor - BODY) << 1) | <u32>likely);
}

/** Opens a BLOCK, LOOP or IF, and returns its label. */
export function open(opcode: u32, result: u32 = w.VOID): u32 {
  byte(opcode);
  byte(result);
  return ++nesting;
}

export function openUnlikely(): void {
  hint(false);
  open(w.IF);
}

export function close(): void {
  byte(w.END);
  nesting--;
}

export function labelArgument(label: u32): void {
  unsigned(nesting - label);
}

export function branch(label: u32): void {
  byte(w.BR);
  labelArgument(label);
}

export function branchIf(label: u32): void {
  byte(w.BR_IF);
  labelArgument(label);
}

export function branchIfUnlikely(label: u32): void {
  hint(false);
  branchIf(label);
}
