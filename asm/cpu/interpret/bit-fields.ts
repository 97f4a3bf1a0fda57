// The integer instructions that x86-64-v3 adds: BMI1, BMI2, LZCNT and MOVBE, and with them ADX.

import { RDX } from "../../../src/abi/vp";
import { Handler, Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted, raiseUd } from "../state/fault";
import { addCarries, arithmeticFlags, CF, OF, setCarry, setLogicFlags, setOverflow } from "../state/flags";
import { usesDescriptors } from "../state/mode";
import { readRegister, signExtend, writeRegister } from "../state/registers";
import { readFirst, readSecond, writeFirst } from "./operands";
import { multiplyHighUnsigned } from "./wide";

/** Real mode and virtual-8086 mode have no VEX prefix. */
function readVexSource(i: Instruction): u64 {
  if (!usesDescriptors()) raiseUd();
  return readSecond(i);
}

@inline function readThird(i: Instruction): u64 {
  return readRegister(i.third, i.size);
}

@inline function bitsIn(i: Instruction): u64 {
  return <u64>i.size << 3;
}

/** The result gives ZF and SF, and OF is cleared. */
function finish(i: Instruction, result: u64, carry: bool): void {
  if (faulted()) return;
  setLogicFlags(i.size, result);
  setCarry(carry);
  writeRegister(i.first, i.size, result);
}

@inline function lowBits(value: u64, count: u64): u64 {
  return count < 64 ? value & (((<u64>1) << count) - 1) : value;
}

/** TZCNT, and LZCNT, whose opcode is odd. */
function countZeros(i: Instruction): void {
  const value = readSecond(i);
  finish(i, i.opcode & 1 ? clz(value) - (64 - bitsIn(i)) : min<u64>(ctz(value), bitsIn(i)), value == 0);
}

/** BLSR, BLSMSK and BLSI, which ModRM.reg numbers from 1. */
function lowestBit(i: Instruction): void {
  const value = readVexSource(i);
  const kind = i.regField & 7;
  finish(i, kind == 1 ? value & (value - 1) : kind == 2 ? value ^ (value - 1) : value & -value, (value == 0) != (kind == 3));
}

export function extractField(value: u64, control: u64): u64 {
  return (control & 0xff) < 64 ? lowBits(value >> (control & 0xff), (control >> 8) & 0xff) : 0;
}

function clearHighBits(i: Instruction): void {
  const count = readThird(i) & 0xff;
  finish(i, lowBits(readVexSource(i), count), count >= bitsIn(i));
}

export function depositBits(value: u64, mask: u64): u64 {
  let result: u64 = 0;
  for (; mask && value; mask &= mask - 1, value >>= 1) result |= mask & -mask & -(value & 1);
  return result;
}

export function extractBits(value: u64, mask: u64): u64 {
  let result: u64 = 0;
  for (let at: u64 = 0; mask & value; mask &= mask - 1, at++) result |= u64((value & mask & -mask) != 0) << at;
  return result;
}

/** If both results go to one register, it gets the upper half. */
function multiplyWithoutFlags(i: Instruction): void {
  const a = readVexSource(i);
  const b = readRegister(RDX, i.size);
  if (faulted()) return;
  writeRegister(i.third, i.size, a * b);
  writeRegister(i.first, i.size, i.size == 8 ? multiplyHighUnsigned(a, b) : (a * b) >> 32);
}

function rotateWithoutFlags(i: Instruction): void {
  const value = readVexSource(i);
  writeFirst(i, i.size == 8 ? rotr<u64>(value, i.immediate) : <u64>rotr<u32>(<u32>value, <u32>i.immediate));
}

@inline function shiftCount(i: Instruction): u64 {
  return readThird(i) & (bitsIn(i) - 1);
}

/** ADCX and ADOX, which read and write only that flag. */
function addWithFlag(i: Instruction, flag: u32): void {
  const b = readSecond(i);
  if (faulted()) return;
  const a = readFirst(i);
  const sum = a + b + u64((arithmeticFlags() & flag) != 0);
  const carries = ((addCarries(a, b, sum) >> (bitsIn(i) - 1)) & 1) != 0;
  if (flag == CF) setCarry(carries);
  else setOverflow(carries);
  writeRegister(i.first, i.size, sum);
}

function moveSwapped(i: Instruction): void {
  writeFirst(i, bswap<u64>(readSecond(i)) >> (64 - bitsIn(i)));
}

function bmi(encoding: string, mnemonic: string, operands: string, handler: Handler, attributes: string): void {
  form("VEX.128 " + encoding, mnemonic, operands, handler, attributes);
}

function defineBmi1(): void {
  form("F3 0F BC", "tzcnt", "Gv Ev", countZeros, "undef=OSAP cpuid=BMI1");
  bmi("NP 0F 38 F2", "andn", "Gy By Ey", (i) => finish(i, ~readThird(i) & readVexSource(i), false), "undef=AP cpuid=BMI1");
  bmi("NP 0F 38 F3 /1", "blsr", "By Ey", lowestBit, "undef=AP cpuid=BMI1");
  bmi("NP 0F 38 F3 /2", "blsmsk", "By Ey", lowestBit, "undef=AP cpuid=BMI1");
  bmi("NP 0F 38 F3 /3", "blsi", "By Ey", lowestBit, "undef=AP cpuid=BMI1");
  bmi("NP 0F 38 F7", "bextr", "Gy Ey By", (i) => finish(i, extractField(readVexSource(i), readThird(i)), false), "undef=SAP cpuid=BMI1");
}

function defineBmi2(): void {
  bmi("NP 0F 38 F5", "bzhi", "Gy Ey By", clearHighBits, "undef=AP cpuid=BMI2");
  bmi("F2 0F 38 F5", "pdep", "Gy By Ey", (i) => writeFirst(i, depositBits(readThird(i), readVexSource(i))), "cpuid=BMI2");
  bmi("F3 0F 38 F5", "pext", "Gy By Ey", (i) => writeFirst(i, extractBits(readThird(i), readVexSource(i))), "cpuid=BMI2");
  bmi("F2 0F 38 F6", "mulx", "Gy By Ey", multiplyWithoutFlags, "cpuid=BMI2");
  bmi("66 0F 38 F7", "shlx", "Gy Ey By", (i) => writeFirst(i, readVexSource(i) << shiftCount(i)), "cpuid=BMI2");
  bmi("F2 0F 38 F7", "shrx", "Gy Ey By", (i) => writeFirst(i, readVexSource(i) >> shiftCount(i)), "cpuid=BMI2");
  bmi("F3 0F 38 F7", "sarx", "Gy Ey By", (i) => writeFirst(i, signExtend(readVexSource(i), i.size) >> <i64>shiftCount(i)), "cpuid=BMI2");
  bmi("F2 0F 3A F0", "rorx", "Gy Ey Ib", rotateWithoutFlags, "cpuid=BMI2");
}

export function defineBitFieldForms(): void {
  defineBmi1();
  defineBmi2();
  form("F3 0F BD", "lzcnt", "Gv Ev", countZeros, "undef=OSAP cpuid=LZCNT");
  form("0F 38 F0", "movbe", "Gv Mv", moveSwapped, "norep cpuid=MOVBE");
  form("0F 38 F1", "movbe", "Mv Gv", moveSwapped, "norep cpuid=MOVBE");
  form("66 0F 38 F6", "adcx", "Gy Ey", (i) => addWithFlag(i, CF), "cpuid=ADX");
  form("F3 0F 38 F6", "adox", "Gy Ey", (i) => addWithFlag(i, OF), "cpuid=ADX");
}
