// Instructions on single bits and on flags.

import { RAX, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { readLinear } from "../../mmu/access";
import { linearAddress } from "../../mmu/segment";
import { READ } from "../../mmu/tlb";
import { Handler, IN_MEMORY, Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { arithmeticFlags, carry, condition, DF, OF, setArithmeticFlags, setCarry, setLogicFlags, systemFlags, ZF } from "../state/flags";
import { readRegister, signExtend, sizeMask, writeRegister } from "../state/registers";
import { effectiveAddress, readMemoryForUpdate, readSecond, updateFirst, writeFirst } from "./operands";

// In the order of their encoding.
export const BT: u32 = 0;
export const BTS: u32 = 1;
export const BTR: u32 = 2;
export const BTC: u32 = 3;

/** In memory, a bit number in a register is signed, and reaches past the operand. */
function readBitField(i: Instruction, update: bool): u64 {
  const size = <u32>i.size;
  if (i.first != IN_MEMORY) return readRegister(i.first, size);
  let offset = effectiveAddress(i);
  if (!i.isImmediate(i.second)) offset += (signExtend(load<u64>(i.second), size) >> 3) & -(<i64>size);
  offset &= sizeMask(i.addressSize);
  if (update) return readMemoryForUpdate(i.segment, offset, size);
  return readLinear(linearAddress(i.segment, offset, size, READ), size);
}

function testBit(i: Instruction, operation: u32): void {
  const value = readBitField(i, operation != BT);
  if (faulted()) return;
  const bit = (<u64>1) << (load<u64>(i.second) & ((<u64>i.size << 3) - 1));
  setCarry((value & bit) != 0);
  if (operation != BT) updateFirst(i, operation == BTS ? value | bit : operation == BTR ? value & ~bit : value ^ bit);
}

/** With no bit set, the destination keeps all of its bits. Linux relies on that. */
function scanBits(i: Instruction): void {
  const value = readSecond(i);
  if (faulted()) return;
  setLogicFlags(i.size, value);
  if (value) writeRegister(i.first, i.size, i.opcode & 1 ? 63 - clz(value) : ctz(value));
}

function countBits(i: Instruction): void {
  const value = readSecond(i);
  if (faulted()) return;
  setArithmeticFlags(value ? 0 : ZF);
  writeRegister(i.first, i.size, popcnt(value));
}

function defineBitTest(opcode: string, digit: string, mnemonic: string, handler: Handler, attributes: string): void {
  form(`0F ${opcode}`, mnemonic, "Ev Gv", handler, attributes);
  form(`0F BA /${digit}`, mnemonic, "Ev Ib", handler, attributes);
}

export function defineBitForms(): void {
  defineBitTest("A3", "4", "bt", (i: Instruction): void => testBit(i, BT), "undef=OSAP");
  defineBitTest("AB", "5", "bts", (i: Instruction): void => testBit(i, BTS), "lock undef=OSAP");
  defineBitTest("B3", "6", "btr", (i: Instruction): void => testBit(i, BTR), "lock undef=OSAP");
  defineBitTest("BB", "7", "btc", (i: Instruction): void => testBit(i, BTC), "lock undef=OSAP");
  form("0F BC", "bsf", "Gv Ev", scanBits, "undef=OSAPC");
  form("0F BD", "bsr", "Gv Ev", scanBits, "undef=OSAPC");
  form("F3 0F B8", "popcnt", "Gv Ev", countBits);
  form("0F 90+cc", "setcc", "Eb", (i: Instruction): void => writeFirst(i, <u64>condition(i.opcode & 15)));
  form("F5", "cmc", "", (_: Instruction): void => setCarry(!carry()));
  form("F8", "clc", "", (_: Instruction): void => setCarry(false));
  form("F9", "stc", "", (_: Instruction): void => setCarry(true));
  form("FC", "cld", "", (_: Instruction): void => store<u32>(SYSTEM_FLAGS, systemFlags() & ~DF));
  form("FD", "std", "", (_: Instruction): void => store<u32>(SYSTEM_FLAGS, systemFlags() | DF));
  form("9E", "sahf", "", (_: Instruction): void => setArithmeticFlags((arithmeticFlags() & OF) | load<u8>(RAX + 1)));
  form("9F", "lahf", "", (_: Instruction): void => store<u8>(RAX + 1, arithmeticFlags() | 2));
}
