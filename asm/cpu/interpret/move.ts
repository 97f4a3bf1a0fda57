// Moves, conversions, the stack, and the instructions that do nothing here.

import { GPR, RAX, RBP, RBX, RDX, RSP } from "../../../src/abi/vp";
import { noteSpin } from "../../hv/vp/spinning";
import { probeWrite, readLinear } from "../../mmu/access";
import { fence } from "../../mmu/host";
import { linearAddress } from "../../mmu/segment";
import { READ, WRITE } from "../../mmu/tlb";
import { IN_MEMORY, Instruction, REX_B } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { condition } from "../state/flags";
import { stackSize } from "../state/mode";
import { readRegister, signExtend, sizeMask, SS, writeRegister } from "../state/registers";
import {
  effectiveAddress, moveStack, push, readFirstForUpdate, readOperand, readSecond, readStack, updateFirst, writeFirst, writeMemory,
  writeStack,
} from "./operands";

function move(i: Instruction): void {
  writeFirst(i, readSecond(i));
}

function moveZeroExtended(i: Instruction): void {
  writeFirst(i, readOperand(i, i.second, i.secondSize));
}

function moveSignExtended(i: Instruction): void {
  writeFirst(i, signExtend(readOperand(i, i.second, i.secondSize), i.secondSize));
}

/** It reads its source, and clears the upper half of a 32-bit destination, whatever the condition. */
function moveIf(i: Instruction): void {
  const value = readSecond(i);
  writeFirst(i, condition(i.opcode & 15) ? value : load<u64>(i.first));
}

function exchange(i: Instruction): void {
  const value = readFirstForUpdate(i);
  if (faulted()) return;
  updateFirst(i, readRegister(i.second, i.size));
  writeRegister(i.second, i.size, value);
}

/** 90 alone is NOP, which leaves the upper half of RAX alone. */
function exchangeWithAccumulator(i: Instruction): void {
  if (i.opcode != 0x90 || i.prefixes & REX_B) exchange(i);
}

/** Of a 16-bit register, the result is undefined; processors give zero. */
function swapBytes(i: Instruction): void {
  const value = load<u64>(i.first);
  writeRegister(i.first, i.size, i.size == 8 ? bswap<u64>(value) : i.size == 4 ? <u64>bswap<u32>(<u32>value) : 0);
}

function translateByte(i: Instruction): void {
  const offset = (load<u64>(RBX) + load<u8>(RAX)) & sizeMask(i.addressSize);
  const value = readLinear(linearAddress(i.segment, offset, 1, READ), 1);
  if (!faulted()) store<u8>(RAX, <u8>value);
}

function pushOperand(i: Instruction): void {
  push(i.operandSize, readOperand(i, i.first, i.operandSize));
}

/** The destination's address is computed after the stack pointer has moved. */
function popOperand(i: Instruction): void {
  const value = readStack(0, i.size);
  if (faulted()) return;
  const before = load<u64>(RSP);
  moveStack(i.size);
  if (i.first != IN_MEMORY) return writeRegister(i.first, i.size, value);
  writeMemory(i, i.size, value);
  if (faulted()) store<u64>(RSP, before);
}

function pushAll(i: Instruction): void {
  const size = <i64>i.size;
  for (let number = 0; number < 8; number++) writeStack(-size * (number + 1), i.size, load<u64>(GPR + (number << 3)));
  moveStack(-size * 8);
}

function popAll(i: Instruction): void {
  const size = <i64>i.size;
  for (let number = 0; number < 8; number++) readStack(size * number, i.size);
  if (faulted()) return;
  for (let number = 0; number < 8; number++) {
    const register = GPR + (number << 3);
    if (register != RSP) writeRegister(register, i.size, readStack(size * (7 - number), i.size));
  }
  moveStack(size * 8);
}

function readFrame(offset: i64, size: u32): u64 {
  return readLinear(linearAddress(SS, (load<u64>(RBP) + offset) & sizeMask(stackSize), size, READ), size);
}

function enter(i: Instruction): void {
  const size = <u32>i.operandSize;
  const nesting = <i32>i.displacement & 31;
  const mask = sizeMask(stackSize);
  let depth = -(<i64>size);
  const frame = (load<u64>(RSP) & ~mask) | ((load<u64>(RSP) + depth) & mask);
  writeStack(depth, size, load<u64>(RBP));
  for (let level = 1; level <= nesting; level++) {
    depth -= size;
    writeStack(depth, size, level < nesting ? readFrame(-(<i64>size) * level, size) : frame);
  }
  depth -= i.immediate;
  probeWrite(linearAddress(SS, (load<u64>(RSP) + depth) & mask, size, WRITE), size);
  if (faulted()) return;
  writeRegister(RBP, size, frame);
  moveStack(depth);
}

function leave(i: Instruction): void {
  const value = readFrame(0, i.size);
  if (faulted()) return;
  writeRegister(RSP, stackSize, load<u64>(RBP) + i.size);
  writeRegister(RBP, i.size, value);
}

/** Also for hints and the weaker fences, since loads and stores each keep their order anyway. */
function nothing(_: Instruction): void {}

export function defineMoveForms(): void {
  form("88", "mov", "Eb Gb", move);
  form("89", "mov", "Ev Gv", move);
  form("8A", "mov", "Gb Eb", move);
  form("8B", "mov", "Gv Ev", move);
  form("A0", "mov", "Ab Ob", move);
  form("A1", "mov", "Av Ov", move);
  form("A2", "mov", "Ob Ab", move);
  form("A3", "mov", "Ov Av", move);
  form("B0+r", "mov", "Zb Ib", move);
  form("B8+r", "mov", "Zv Iv", move);
  form("C6 /0", "mov", "Eb Ib", move);
  form("C7 /0", "mov", "Ev Iz", move);
  form("NP 0F C3", "movnti", "My Gy", move);
  form("0F B6", "movzx", "Gv Eb", moveZeroExtended);
  form("0F B7", "movzx", "Gv Ew", moveZeroExtended);
  form("0F BE", "movsx", "Gv Eb", moveSignExtended);
  form("0F BF", "movsx", "Gv Ew", moveSignExtended);
  form("63", "movsxd", "Gv Ez", moveSignExtended, "o64");
  form("0F 40+cc", "cmovcc", "Gv Ev", moveIf);
  form("8D", "lea", "Gv M", (i: Instruction): void => writeRegister(i.first, i.size, effectiveAddress(i)));
  form("86", "xchg", "Eb Gb", exchange, "lock autolock");
  form("87", "xchg", "Ev Gv", exchange, "lock autolock");
  form("90+r", "xchg", "Zv Av", exchangeWithAccumulator);
  form("0F C8+r", "bswap", "Zv", swapBytes);
  form("98", "cbw", "", (i: Instruction): void => writeRegister(RAX, i.size, signExtend(load<u64>(RAX), i.size >> 1)));
  form("99", "cwd", "", (i: Instruction): void => writeRegister(RDX, i.size, signExtend(load<u64>(RAX), i.size) >> 63));
  form("D7", "xlat", "", translateByte);

  form("50+r", "push", "Zv", pushOperand, "d64");
  form("FF /6", "push", "Ev", pushOperand, "d64");
  form("68", "push", "Iz", pushOperand, "d64");
  form("6A", "push", "Is", pushOperand, "d64");
  form("58+r", "pop", "Zv", popOperand, "d64");
  form("8F /0", "pop", "Ev", popOperand, "d64");
  form("60", "pusha", "", pushAll, "i64");
  form("61", "popa", "", popAll, "i64");
  form("C8", "enter", "Iw Ib", enter, "d64");
  form("C9", "leave", "", leave, "d64");

  form("F3 90", "pause", "", (_: Instruction): void => noteSpin());
  form("0F 0D", "prefetchw", "M", nothing);
  form("0F 18", "prefetch", "Ev", nothing);
  const hints = ["19", "1A", "1B", "1C", "1D", "1E", "1F"];
  for (let at = 0; at < hints.length; at++) form(`0F ${hints[at]}`, "nop", "Ev", nothing);
  form("NP 0F AE E8+r", "lfence", "", nothing);
  form("NP 0F AE F0+r", "mfence", "", (_: Instruction): void => fence());
  form("NP 0F AE F8+r", "sfence", "", nothing);
}
