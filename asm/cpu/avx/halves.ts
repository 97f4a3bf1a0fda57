// Most instructions with a VEX prefix are `first = operation(third, second, immediate)`, with an operation on 16 bytes as
// SSE has them. One on 32 bytes runs its operation once for each half. Its row's shape says what each half is given.
import { UPPER_HALF } from "../../../src/abi/vp";
import { probeWrite } from "../../mmu/access";
import { WRITE } from "../../mmu/tlb";
import { IN_MEMORY, Instruction } from "../decode/instruction";
import { Form, form } from "../decode/table";
import { clearFault, faulted } from "../state/fault";
import { beginHalves, finishHalves } from "../vector/float-lanes";
import { operationOf, setOperation } from "../vector/forms";
import { from64, joinLow, low64, shiftBytes, zeros } from "../vector/lanes";
import { avxAvailable, isXmm, sourceBytes, vectorAddress, writeHalves, writeLowerHalf } from "../vector/operands";

// The shapes.
/** The operation runs once, on 16 bytes. */
export const SINGLE: u32 = 0;
/** Each half gets that half of each source. */
export const PARALLEL: u32 = 1;
/** Both halves get the whole second operand, which is a count or a value to broadcast. */
export const SHARED: u32 = 2;
/** Each half gets half of a second operand that is narrower than the result. */
export const WIDENING: u32 = 3;
/** As PARALLEL, but each half gives 8 bytes of the result. */
export const NARROWING: u32 = 4;
/** As PARALLEL, but each half gives as many bits of a general register as its step says. */
export const SIGNS: u32 = 5;
/** Both halves get the two halves of the second operand as their two sources. */
export const CROSSING: u32 = 6;
export const SHAPE_MASK: u32 = 7;
/** Added to a shape: a memory operand must be aligned to its size. */
export const ALIGNED: u32 = 8;
/** Multiplied and added to a shape: the upper half gets the immediate shifted right by this many bits. */
export const STEP: u32 = 0x10;

@lazy const shapes = new Array<u32>();

@inline export function shapeOf(i: Instruction): u32 {
  return unchecked(shapes[i.form]);
}

@inline function thirdHalf(i: Instruction, half: u32): v128 {
  return isXmm(i.third) ? v128.load(i.third + half) : zeros();
}

/** An operation can change MXCSR, so a store has to fault before that runs. */
function prepare(i: Instruction, aligned: bool): usize {
  if (!avxAvailable()) return 0;
  if (i.first == IN_MEMORY) probeWrite(vectorAddress(i, i.size, WRITE, aligned), i.size);
  const source = sourceBytes(i, aligned);
  return faulted() ? 0 : source;
}

function computeSingle(i: Instruction): void {
  const aligned = (shapeOf(i) & ALIGNED) != 0;
  const source = prepare(i, aligned);
  if (source) writeLowerHalf(i, call_indirect<v128>(operationOf(i.form), thirdHalf(i, 0), v128.load(source), <u32>i.immediate), aligned);
}

function computeHalves(i: Instruction): void {
  const shape = shapeOf(i) & SHAPE_MASK;
  const step = shapeOf(i) / STEP;
  const aligned = (shapeOf(i) & ALIGNED) != 0;
  const source = prepare(i, aligned);
  if (!source) return;
  const low = v128.load(source);
  const high = shape == SHARED ? low : shape == WIDENING ? shiftBytes(low, i.secondSize >> 1) : v128.load(source, UPPER_HALF);
  const crosses = shape == CROSSING;
  const operation = operationOf(i.form);
  const mxcsr = beginHalves();
  const lower = call_indirect<v128>(operation, crosses ? low : thirdHalf(i, 0), crosses ? high : low, <u32>i.immediate);
  clearFault();
  const upper = call_indirect<v128>(operation, crosses ? low : thirdHalf(i, UPPER_HALF), high, <u32>i.immediate >> step);
  finishHalves(mxcsr);
  if (shape == NARROWING) writeLowerHalf(i, joinLow(lower, upper));
  else if (shape == SIGNS) writeLowerHalf(i, from64(low64(lower) | (low64(upper) << <u64>step)));
  else writeHalves(i, lower, upper, aligned);
}

/** Adds a row. `operation` is an index in the function table. */
export function vexRow(feature: string, encoding: string, mnemonic: string, operands: string, operation: u32, shape: u32): Form {
  const row = form(encoding, mnemonic, operands, (shape & SHAPE_MASK) == SINGLE ? computeSingle : computeHalves, "cpuid=" + feature);
  setOperation(row, operation);
  shapes[row.index] = shape;
  return row;
}

/** The operands of the 32-byte form. */
export function widened(operands: string): string {
  return operands.replaceAll("x", "u");
}

/** Adds the rows for 16 and for 32 bytes. */
export function vexRows(feature: string, encoding: string, mnemonic: string, operands: string, operation: u32, step: u32 = 0): void {
  vexRow(feature, "VEX.128 " + encoding, mnemonic, operands, operation, SINGLE);
  vexRow(feature, "VEX.256 " + encoding, mnemonic, widened(operands), operation, PARALLEL + step * STEP);
}
