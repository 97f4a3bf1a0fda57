// Nearly every MMX and SSE instruction is `first = operation(first, second, immediate)`. Their rows share one
// handler and differ in that operation, which translated code can call without the handler.
import { IN_MEMORY, Instruction } from "../decode/instruction";
import { Form, form, handlerOf } from "../decode/table";
import { faulted } from "../state/fault";
import { zeros } from "./lanes";
import { mayRun, readVector, takeOverX87, usesMmx, writeVector } from "./operands";

/** A floating-point operation also updates MXCSR, and may raise #XM. */
export type Operation = (a: v128, b: v128, control: u32) => v128;

/** The function table's index of each row's operation, or zero. */
@lazy const operations = new Array<u32>();

@inline export function operationOf(row: u32): u32 {
  return row < <u32>operations.length ? unchecked(operations[row]) : 0;
}

export function setOperation(row: Form, operation: u32): void {
  operations[row.index] = operation;
}

@inline function compute(i: Instruction, aligned: bool): void {
  if (!mayRun(i)) return;
  const b = readVector(i, i.second, i.secondSize, aligned);
  if (faulted()) return;
  const toMemory = i.first == IN_MEMORY;
  const mmx = usesMmx(i);
  if (mmx && !toMemory) takeOverX87();
  const a = toMemory ? zeros() : readVector(i, i.first, i.size, aligned);
  writeVector(i, call_indirect<v128>(unchecked(operations[i.form]), a, b, <u32>i.immediate), aligned);
  if (mmx && toMemory && !faulted()) takeOverX87();
}

function computeAligned(i: Instruction): void {
  compute(i, true);
}

function computeUnaligned(i: Instruction): void {
  compute(i, false);
}

export function requiresAlignment(i: Instruction): bool {
  return handlerOf(i) == computeAligned.index;
}

/** Adds a row. A memory operand of 16 bytes must be `aligned`. */
export function vector(encoding: string, mnemonic: string, operands: string, operation: Operation, aligned: bool = true): void {
  setOperation(form(encoding, mnemonic, operands, aligned ? computeAligned : computeUnaligned), operation.index);
}

/** The same for a row that needs a CPUID feature. */
export function extension(feature: string, encoding: string, mnemonic: string, operands: string, operation: Operation): void {
  setOperation(form(encoding, mnemonic, operands, computeAligned, "cpuid=" + feature), operation.index);
}

/** Adds the MMX row and the SSE row of an integer instruction. */
export function packed(opcode: string, mnemonic: string, operation: Operation, mmxOperation: Operation | null = null): void {
  vector("NP " + opcode, mnemonic, "Pq Qq", mmxOperation ? mmxOperation : operation);
  vector("66 " + opcode, mnemonic, "Vx Wx", operation);
}

/** Adds the row of an instruction that has only a 66 form on two whole vectors. */
export function wide(opcode: string, mnemonic: string, operation: Operation): void {
  vector("66 " + opcode, mnemonic, "Vx Wx", operation);
}
