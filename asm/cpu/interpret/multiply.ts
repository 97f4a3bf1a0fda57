// Multiplication and division.

import { RAX, RDX } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted, raise, VECTOR_DE } from "../state/fault";
import { KIND_IMUL, KIND_MUL, setFlagsFrom } from "../state/flags";
import { readRegister, signExtend, sizeMask, writeRegister } from "../state/registers";
import { readFirst, readSecond } from "./operands";
import { divideWide, multiplyHighSigned, multiplyHighUnsigned } from "./wide";

/** The register that holds the upper half of a product or a dividend, and that receives the remainder. */
@inline function upperRegister(size: u32): usize {
  return size == 1 ? RAX + 1 : RDX;
}

function writePair(size: u32, low: u64, high: u64): void {
  writeRegister(RAX, size, low);
  writeRegister(upperRegister(size), size, high);
}

function multiplyUnsigned(i: Instruction): void {
  const size = <u32>i.size;
  const a = readRegister(RAX, size);
  const b = readFirst(i);
  if (faulted()) return;
  setFlagsFrom(KIND_MUL, size, a, b);
  writePair(size, a * b, size == 8 ? multiplyHighUnsigned(a, b) : (a * b) >> <u64>(size << 3));
}

function multiplySigned(i: Instruction): void {
  const size = <u32>i.size;
  const a = signExtend(load<u64>(RAX), size);
  const b = signExtend(readFirst(i), size);
  if (faulted()) return;
  setFlagsFrom(KIND_IMUL, size, a, b);
  writePair(size, a * b, size == 8 ? multiplyHighSigned(a, b) : (a * b) >> <i64>(size << 3));
}

function multiplyInto(i: Instruction, a: u64, b: u64): void {
  if (faulted()) return;
  setFlagsFrom(KIND_IMUL, i.size, a, b);
  writeRegister(i.first, i.size, a * b);
}

/** Divides magnitudes, and gives the results their signs. */
function divide(i: Instruction, signed: bool): void {
  const size = <u32>i.size;
  let divisor = readFirst(i);
  if (faulted()) return;
  const mask = sizeMask(size);
  const signBit = mask ^ (mask >> 1);
  let low = readRegister(RAX, size);
  let high = readRegister(upperRegister(size), size);
  const negativeDividend = signed && (high & signBit) != 0;
  const negativeDivisor = signed && (divisor & signBit) != 0;
  if (negativeDivisor) divisor = -divisor & mask;
  if (negativeDividend) {
    high = (~high + <u64>(low == 0)) & mask;
    low = -low & mask;
  }
  if (high >= divisor) return raise(VECTOR_DE);
  const quotient = size == 8 ? divideWide(high, low, divisor) : ((high << <u64>(size << 3)) | low) / divisor;
  const remainder = (low - quotient * divisor) & mask;
  const negative = negativeDividend != negativeDivisor;
  if (signed && quotient > signBit - <u64>!negative) return raise(VECTOR_DE);
  writePair(size, negative ? -quotient : quotient, negativeDividend ? -remainder : remainder);
}

function divideUnsigned(i: Instruction): void {
  divide(i, false);
}

function divideSigned(i: Instruction): void {
  divide(i, true);
}

function multiplyByImmediate(i: Instruction): void {
  multiplyInto(i, readSecond(i), i.immediate);
}

export function defineMultiplyForms(): void {
  form("F6 /4", "mul", "Eb", multiplyUnsigned, "undef=SZAP");
  form("F7 /4", "mul", "Ev", multiplyUnsigned, "undef=SZAP");
  form("F6 /5", "imul", "Eb", multiplySigned, "undef=SZAP");
  form("F7 /5", "imul", "Ev", multiplySigned, "undef=SZAP");
  form("0F AF", "imul", "Gv Ev", (i: Instruction): void => multiplyInto(i, load<u64>(i.first), readSecond(i)), "undef=SZAP");
  form("69", "imul", "Gv Ev Iz", multiplyByImmediate, "undef=SZAP");
  form("6B", "imul", "Gv Ev Is", multiplyByImmediate, "undef=SZAP");
  form("F6 /6", "div", "Eb", divideUnsigned, "undef=OSZAPC");
  form("F7 /6", "div", "Ev", divideUnsigned, "undef=OSZAPC");
  form("F6 /7", "idiv", "Eb", divideSigned, "undef=OSZAPC");
  form("F7 /7", "idiv", "Ev", divideSigned, "undef=OSZAPC");
}
