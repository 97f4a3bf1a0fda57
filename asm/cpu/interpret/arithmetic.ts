// Addition, subtraction, logic and comparison.

import { RAX, RBX, RCX, RDX } from "../../../src/abi/vp";
import { exchangeWide } from "../../mmu/locked";
import { WRITE } from "../../mmu/tlb";
import { Handler, IN_MEMORY, Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted, raiseGp } from "../state/fault";
import {
  addCarries, arithmeticFlags, carry, KIND_ADD, KIND_CARRIES, KIND_DEC, KIND_INC, KIND_SUB, setArithmeticFlags, setFlagsFrom, setLogicFlags,
  setStepFlags, subtractBorrows, ZF,
} from "../state/flags";
import { readRegister, writeRegister } from "../state/registers";
import { operandAddress, readFirst, readFirstForUpdate, readSecond, updateFirst } from "./operands";

// In the order of their encoding.
const ADD: u32 = 0;
const OR: u32 = 1;
const ADC: u32 = 2;
const SBB: u32 = 3;
const AND: u32 = 4;
const SUB: u32 = 5;
const XOR: u32 = 6;
const CMP: u32 = 7;

@inline function combine(i: Instruction, operation: u32): void {
  const a = readFirstForUpdate(i);
  const b = readSecond(i);
  if (faulted()) return;
  let result: u64;
  if (operation == ADD) {
    result = a + b;
    setFlagsFrom(KIND_ADD, i.size, a, b);
  } else if (operation == SUB) {
    result = a - b;
    setFlagsFrom(KIND_SUB, i.size, a, b);
  } else if (operation == ADC) {
    result = a + b + carry();
    setFlagsFrom(KIND_CARRIES, i.size, result, addCarries(a, b, result));
  } else if (operation == SBB) {
    result = a - b - carry();
    setFlagsFrom(KIND_CARRIES, i.size, result, subtractBorrows(a, b, result));
  } else {
    result = operation == AND ? a & b : operation == OR ? a | b : a ^ b;
    setLogicFlags(i.size, result);
  }
  updateFirst(i, result);
}

function compare(i: Instruction): void {
  const a = readFirst(i);
  const b = readSecond(i);
  if (!faulted()) setFlagsFrom(KIND_SUB, i.size, a, b);
}

function test(i: Instruction): void {
  const result = readFirst(i) & readSecond(i);
  if (!faulted()) setLogicFlags(i.size, result);
}

@inline function stepBy(i: Instruction, kind: u32, amount: i64): void {
  const result = readFirstForUpdate(i) + amount;
  if (faulted()) return;
  setStepFlags(kind, i.size, result);
  updateFirst(i, result);
}

function increment(i: Instruction): void {
  stepBy(i, KIND_INC, 1);
}

function decrement(i: Instruction): void {
  stepBy(i, KIND_DEC, -1);
}

function negate(i: Instruction): void {
  const value = readFirstForUpdate(i);
  if (faulted()) return;
  setFlagsFrom(KIND_SUB, i.size, 0, value);
  updateFirst(i, -value);
}

function invert(i: Instruction): void {
  const value = readFirstForUpdate(i);
  if (!faulted()) updateFirst(i, ~value);
}

function exchangeAndAdd(i: Instruction): void {
  const a = readFirstForUpdate(i);
  if (faulted()) return;
  const b = readRegister(i.second, i.size);
  setFlagsFrom(KIND_ADD, i.size, a, b);
  writeRegister(i.second, i.size, a);
  updateFirst(i, a + b);
}

function compareAndExchange(i: Instruction): void {
  const found = readFirstForUpdate(i);
  if (faulted()) return;
  const expected = readRegister(RAX, i.size);
  setFlagsFrom(KIND_SUB, i.size, expected, found);
  if (found == expected) return updateFirst(i, readRegister(i.second, i.size));
  // Memory is written either way. A register is not, so it keeps its upper half.
  if (i.first == IN_MEMORY) updateFirst(i, found);
  writeRegister(RAX, i.size, found);
}

/** The end of CMPXCHG8B and CMPXCHG16B. */
function reportPair(equal: bool, half: u32, low: u64, high: u64): void {
  setArithmeticFlags((arithmeticFlags() & ~ZF) | (equal ? ZF : 0));
  if (equal) return;
  writeRegister(RAX, half, low);
  writeRegister(RDX, half, high);
}

function compareAndExchange8(i: Instruction): void {
  const found = readFirstForUpdate(i);
  if (faulted()) return;
  const equal = found == (readRegister(RAX, 4) | (load<u64>(RDX) << 32));
  updateFirst(i, equal ? readRegister(RBX, 4) | (load<u64>(RCX) << 32) : found);
  reportPair(equal, 4, found, found >> 32);
}

@inline function registerPair(low: usize, high: usize): v128 {
  return i64x2.replace_lane(i64x2.splat(load<i64>(low)), 1, load<i64>(high));
}

function compareAndExchange16(i: Instruction): void {
  const address = operandAddress(i, 16, WRITE);
  if (address & 15) raiseGp(0);
  if (faulted()) return;
  const found = exchangeWide(address, registerPair(RAX, RDX), registerPair(RBX, RCX));
  if (faulted()) return;
  const low = i64x2.extract_lane(found, 0);
  const high = i64x2.extract_lane(found, 1);
  reportPair(low == load<i64>(RAX) && high == load<i64>(RDX), 8, low, high);
}

function hex(value: u32): string {
  return "0123".charAt(value >> 4) + "0123456789ABCDEF".charAt(value & 15);
}

function defineOperation(operation: u32, mnemonic: string, handler: Handler, attributes: string = ""): void {
  const locking = operation == CMP ? attributes : `lock ${attributes}`;
  const opcode = operation << 3;
  const digit = operation.toString();
  form(hex(opcode), mnemonic, "Eb Gb", handler, locking);
  form(hex(opcode + 1), mnemonic, "Ev Gv", handler, locking);
  form(hex(opcode + 2), mnemonic, "Gb Eb", handler, attributes);
  form(hex(opcode + 3), mnemonic, "Gv Ev", handler, attributes);
  form(hex(opcode + 4), mnemonic, "Ab Ib", handler, attributes);
  form(hex(opcode + 5), mnemonic, "Av Iz", handler, attributes);
  form(`80 /${digit}`, mnemonic, "Eb Ib", handler, locking);
  form(`81 /${digit}`, mnemonic, "Ev Iz", handler, locking);
  form(`82 /${digit}`, mnemonic, "Eb Ib", handler, `i64 ${locking}`);
  form(`83 /${digit}`, mnemonic, "Ev Is", handler, locking);
}

export function defineArithmeticForms(): void {
  defineOperation(ADD, "add", (i: Instruction): void => combine(i, ADD));
  defineOperation(OR, "or", (i: Instruction): void => combine(i, OR), "undef=A");
  defineOperation(ADC, "adc", (i: Instruction): void => combine(i, ADC));
  defineOperation(SBB, "sbb", (i: Instruction): void => combine(i, SBB));
  defineOperation(AND, "and", (i: Instruction): void => combine(i, AND), "undef=A");
  defineOperation(SUB, "sub", (i: Instruction): void => combine(i, SUB));
  defineOperation(XOR, "xor", (i: Instruction): void => combine(i, XOR), "undef=A");
  defineOperation(CMP, "cmp", compare);
  form("84", "test", "Eb Gb", test, "undef=A");
  form("85", "test", "Ev Gv", test, "undef=A");
  form("A8", "test", "Ab Ib", test, "undef=A");
  form("A9", "test", "Av Iz", test, "undef=A");
  form("F6 /0", "test", "Eb Ib", test, "undef=A");
  form("F6 /1", "test", "Eb Ib", test, "undef=A");
  form("F7 /0", "test", "Ev Iz", test, "undef=A");
  form("F7 /1", "test", "Ev Iz", test, "undef=A");
  form("F6 /2", "not", "Eb", invert, "lock");
  form("F7 /2", "not", "Ev", invert, "lock");
  form("F6 /3", "neg", "Eb", negate, "lock");
  form("F7 /3", "neg", "Ev", negate, "lock");
  form("FE /0", "inc", "Eb", increment, "lock");
  form("FF /0", "inc", "Ev", increment, "lock");
  form("40+r", "inc", "Zv", increment, "i64");
  form("FE /1", "dec", "Eb", decrement, "lock");
  form("FF /1", "dec", "Ev", decrement, "lock");
  form("48+r", "dec", "Zv", decrement, "i64");
  form("0F C0", "xadd", "Eb Gb", exchangeAndAdd, "lock");
  form("0F C1", "xadd", "Ev Gv", exchangeAndAdd, "lock");
  form("0F B0", "cmpxchg", "Eb Gb", compareAndExchange, "lock");
  form("0F B1", "cmpxchg", "Ev Gv", compareAndExchange, "lock");
  form("0F C7 /1 W0", "cmpxchg8b", "Mq", compareAndExchange8, "lock");
  form("0F C7 /1 W1", "cmpxchg16b", "Mx", compareAndExchange16, "lock o64");
}
