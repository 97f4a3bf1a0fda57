// How handlers reach their operands. Values are zero-extended from their size.

import { GPR, RIP, RSP } from "../../../src/abi/vp";
import { readLinear, readLinearForUpdate, writeLinear } from "../../mmu/access";
import { isLocking, readLocked, writeLocked } from "../../mmu/locked";
import { linearAddress } from "../../mmu/segment";
import { READ, WRITE } from "../../mmu/tlb";
import { IN_MEMORY, Instruction } from "../decode/instruction";
import { faulted, raiseGp } from "../state/fault";
import { codeSize, stackSize } from "../state/mode";
import { CS, isCanonical, readRegister, segmentLimit, sizeMask, SS, writeRegister } from "../state/registers";

/** The memory operand's offset, before it is cut to the size of an address. */
@inline export function wholeOffset(i: Instruction): u64 {
  return load<u64>(i.base, GPR) + (load<u64>(i.index, GPR) << i.scale) + i.displacement;
}

/** The memory operand's offset in its segment. */
@inline export function effectiveAddress(i: Instruction): u64 {
  return wholeOffset(i) & sizeMask(i.addressSize);
}

/** The memory operand's linear address, for an access of READ or WRITE. It may fault. */
@inline export function operandAddress(i: Instruction, length: u32, access: u32): u64 {
  return linearAddress(i.segment, effectiveAddress(i), length, access);
}

export function readMemory(i: Instruction, size: u32): u64 {
  return readLinear(operandAddress(i, size, READ), size);
}

export function writeMemory(i: Instruction, size: u32, value: u64): void {
  writeLinear(operandAddress(i, size, WRITE), size, value);
}

@inline export function readOperand(i: Instruction, location: usize, size: u32): u64 {
  return location == IN_MEMORY ? readMemory(i, size) : readRegister(location, size);
}

@inline export function readFirst(i: Instruction): u64 {
  return readOperand(i, i.first, i.size);
}

/** At the size of the first operand, to which an immediate is extended. */
@inline export function readSecond(i: Instruction): u64 {
  return readOperand(i, i.second, i.size);
}

/** Does nothing once the instruction has faulted. */
@inline export function writeFirst(i: Instruction, value: u64): void {
  if (i.first == IN_MEMORY) writeMemory(i, i.size, value);
  else if (!faulted()) writeRegister(i.first, i.size, value);
}

let updatedAddress: u64 = 0;

/** The first half of a read-modify-write, which `updateFirst` completes. */
export function readMemoryForUpdate(segment: u32, offset: u64, size: u32): u64 {
  updatedAddress = linearAddress(segment, offset, size, WRITE);
  return isLocking ? readLocked(updatedAddress, size) : readLinearForUpdate(updatedAddress, size);
}

export function updateMemory(size: u32, value: u64): void {
  if (isLocking) writeLocked(updatedAddress, size, value);
  else writeLinear(updatedAddress, size, value);
}

/** If this does not fault, `updateFirst` will not. */
@inline export function readFirstForUpdate(i: Instruction): u64 {
  if (i.first == IN_MEMORY) return readMemoryForUpdate(i.segment, effectiveAddress(i), i.size);
  return readRegister(i.first, i.size);
}

@inline export function updateFirst(i: Instruction, value: u64): void {
  if (i.first == IN_MEMORY) updateMemory(i.size, value);
  else writeRegister(i.first, i.size, value);
}

/** At an offset from the stack pointer, which does not move. */
export function readStack(offset: i64, size: u32): u64 {
  return readLinear(linearAddress(SS, (load<u64>(RSP) + offset) & sizeMask(stackSize), size, READ), size);
}

export function writeStack(offset: i64, size: u32, value: u64): void {
  writeLinear(linearAddress(SS, (load<u64>(RSP) + offset) & sizeMask(stackSize), size, WRITE), size, value);
}

/** Does nothing once the instruction has faulted. */
@inline export function moveStack(bytes: i64): void {
  if (!faulted()) writeRegister(RSP, stackSize, load<u64>(RSP) + bytes);
}

@inline export function push(size: u32, value: u64): void {
  writeStack(-(<i64>size), size, value);
  moveStack(-(<i64>size));
}

/** Raises #GP, and returns false, if CS does not reach the offset. Also false after any other fault. */
@inline export function checkTarget(target: u64): bool {
  if (codeSize == 8 ? !isCanonical(target) : target > <u64>segmentLimit(CS)) raiseGp(0);
  return !faulted();
}

@inline export function jumpTo(target: u64): void {
  if (checkTarget(target)) store<u64>(RIP, target);
}
