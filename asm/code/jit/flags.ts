// The flags that translated code has not yet stored: an operation with two operands, and over it at most
// one layer. Both are known while translating, so a condition becomes a comparison of the operands.
// They are stored only where paths meet or code is left, and slow paths get them as arguments.

import { FLAG_A, FLAG_B, FLAG_C, FLAG_OPERATION } from "../../../src/abi/vp";
import { CARRY_LAYER, FORCED, KIND_DEC, KIND_INC, KIND_LOGIC, OVERFLOW_LAYER, STEP_LAYER } from "../../cpu/state/flags";
import { access, beginFixedStore, FLAG_OPERAND_32, FLAG_OPERAND_64, get, op, set, sized, storeConstant, withConstant } from "./code";
import { LAYER_CARRY, LAYER_ROL, LAYER_ROR } from "./runtime";
import { unit } from "./unit";
import { inSlot, pushValue, Value, ZERO } from "./value";
import * as w from "./wasm";

@unmanaged
export class PendingFlags {
  /** A kind and a size, or zero if that part is in memory. KIND_EXACT has a size here, too. */
  operation!: u32;
  layer!: u32;
  a!: Value;
  b!: Value;
  c!: Value;
}

export const PENDING_SIZE: u32 = 32;
@lazy export const pending = changetype<PendingFlags>(memory.data(PENDING_SIZE, 8));

/** The instructions of the block, by number, whose flags are overwritten before anything can see them. */
export let unseen: u64 = 0;
/** The block sets all flags before anything can see those that it started with. */
export let overwritesFirst: bool = false;
let producers: u64 = 0;
let startUnseen: bool = false;

/** `unseenFlags` is what the survey has found. */
export function beginBlockFlags(unseenFlags: u64): void {
  unseen = unseenFlags;
  producers = 0;
  overwritesFirst = false;
  startUnseen = true;
}

/** Call it wherever the flags are read, or the code may be left. */
export function observeFlags(): void {
  producers = 0;
  startUnseen = false;
}

/** Whether anything can see this instruction's flags. If not, it need not prepare their operands, but still sets them. */
export function flagsMatter(): bool {
  return unit.surveying || !((unseen >> unit.number) & 1);
}

export function saveFlags(to: usize): void {
  memory.copy(to, changetype<usize>(pending), PENDING_SIZE);
}

export function restoreFlags(from: usize): void {
  memory.copy(changetype<usize>(pending), from, PENDING_SIZE);
}

export function clearPending(): void {
  pending.operation = pending.layer = 0;
  pending.a = pending.b = pending.c = ZERO;
}

/**
 * The local for operand A (0), B (1) or C (2). An instruction may set it only after its last chance to bail,
 * and after it has read the flags before it.
 */
@inline export function flagSlot(size: u32, operand: u32): u32 {
  return (size == 8 ? FLAG_OPERAND_64 : FLAG_OPERAND_32) + operand;
}

/** The instruction sets all six flags. An operand may be a guest register's slot. */
export function setFlags(kind: u32, size: u32, a: Value, b: Value = ZERO): void {
  if (unit.surveying) {
    unseen |= producers;
    overwritesFirst = overwritesFirst || startUnseen;
    producers = (<u64>1) << unit.number;
  }
  clearPending();
  if (!flagsMatter()) return;
  pending.operation = kind | size;
  pending.a = a;
  pending.b = b;
}

/** For a result that exists only after `setFlags`. */
export function setFlagResult(a: Value): void {
  if (pending.operation) pending.a = a;
}

/** The instruction may change some flags and keep others. */
export function changesSomeFlags(): void {
  producers |= (<u64>1) << unit.number;
}

@inline export function isStep(kind: u32): bool {
  return kind == KIND_INC || kind == KIND_DEC;
}

/** Call it before setting operand C, and `setLayer` after. */
export function beginLayer(kind: u32): void {
  changesSomeFlags();
  const old = pending.layer & 0xf0;
  const replaced = isStep(kind) ? isStep(old) : old == LAYER_CARRY || (kind != LAYER_CARRY && !isStep(old));
  if (old && !replaced && flagsMatter()) emitFlagStores();
  if (old && !replaced) clearPending();
  pending.layer = 0;
  pending.c = ZERO;
}

export function setLayer(kind: u32, size: u32, c: Value): void {
  if (!flagsMatter()) return;
  pending.layer = kind | size;
  pending.c = c;
}

/** Call it before a register changes. If the pending flags use that register, its value is copied to a local of theirs. */
export function preserveFlagOperands(slot: u32): void {
  for (let operand: u32 = 0; operand < 3; operand++) {
    const field = changetype<usize>(pending) + offsetof<PendingFlags>("a") + (operand << 3);
    if (load<Value>(field) != inSlot(slot)) continue;
    get(slot);
    set(flagSlot(8, operand));
    store<Value>(field, inSlot(flagSlot(8, operand)));
  }
}

/** Pushes one bit of a value as an i32. */
export function pushBit(value: Value, bit: u32): void {
  const size = bit < 32 ? 4 : 8;
  pushValue(value, size);
  if (bit) withConstant(w.SHR_U, bit, size);
  if (size == 8) op(w.WRAP);
  if ((bit & 31) != 31 || bit == 0) withConstant(w.AND, 1);
}

/** CF, as a layer other than INC and DEC sets it. */
export function pushLayerCarry(): void {
  pushBit(pending.c, (pending.layer & 0xf0) == LAYER_ROR ? ((pending.layer & 0xf) << 3) - 1 : 0);
}

export function pushRotationOverflow(): void {
  const top = ((pending.layer & 0xf) << 3) - 1;
  pushBit(pending.c, top);
  pushBit(pending.c, (pending.layer & 0xf0) == LAYER_ROL ? 0 : top - 1);
  sized(w.XOR, 4);
}

function storeOperand(address: usize, value: Value): void {
  beginFixedStore();
  pushValue(value, 8);
  access(w.I64_STORE, address);
}

function storeForced(layer: u32): void {
  withConstant(w.OR, FORCED);
  access(w.I32_STORE8, FLAG_OPERATION + layer);
}

/** Emits the stores, without noting that they are done. For code that only one path runs. */
export function emitFlagStores(): void {
  const kind = pending.layer & 0xf0;
  if (pending.operation) {
    storeConstant(w.I32_STORE, FLAG_OPERATION, pending.operation | (isStep(kind) ? pending.layer << (STEP_LAYER << 3) : 0));
    storeOperand(FLAG_A, pending.a);
    if ((pending.operation & 0xf0) != KIND_LOGIC) storeOperand(FLAG_B, pending.b);
  }
  if (!kind) return;
  if (isStep(kind)) {
    if (!pending.operation) storeConstant(w.I32_STORE16, FLAG_OPERATION + STEP_LAYER, pending.layer);
    return storeOperand(FLAG_C, pending.c);
  }
  beginFixedStore();
  pushLayerCarry();
  storeForced(CARRY_LAYER);
  if (kind == LAYER_CARRY) return;
  beginFixedStore();
  pushRotationOverflow();
  storeForced(OVERFLOW_LAYER);
}

export function storeFlags(): void {
  observeFlags();
  emitFlagStores();
  clearPending();
}

/** What a site's description says of the flags. */
export function pendingKinds(): u32 {
  return pending.operation | (pending.layer << 8);
}

export function pushFlagOperands(): void {
  pushValue(pending.a, 8);
  pushValue(pending.b, 8);
  pushValue(pending.c, 8);
}
