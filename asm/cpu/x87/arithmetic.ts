// The basic operations and the comparisons.
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { add, compare, divide, multiply, subtract } from "../softfloat/arithmetic";
import { Environment } from "../softfloat/environment";
import { fromExtended, toExtended } from "../softfloat/formats";
import { INFINITE, is, NAN, Real, sign, UNSUPPORTED, WAS_DENORMAL, ZERO, zero } from "../softfloat/real";
import { faulted } from "../state/fault";
import { setArithmeticFlags } from "../state/flags";
import { finish, named, precision, record, start } from "./execution";
import { contents, isEmpty, pop, readNumber, write } from "./stack";
import { C0, C1, C2, C3, CONDITIONS, relationFlags, setStatusBits, STACK_FAULT, statusWord } from "./status";
import { readMemoryNumber } from "./transfers";

/** ModRM.reg picks the operation and the order of its operands, wherever the result goes. */
@inline function operate(i: Instruction, top: Real, other: Real): Real {
  const kind = i.regField & 7;
  if (kind == 0) return add(top, other);
  if (kind == 1) return multiply(top, other);
  const a = kind & 1 ? other : top;
  const b = kind & 1 ? top : other;
  return kind & 2 ? divide(a, b) : subtract(a, b);
}

function computeWithMemory(i: Instruction): void {
  if (!start()) return;
  const other = readMemoryNumber(i);
  if (faulted()) return;
  const result = toExtended(operate(i, readNumber(0), other), precision());
  if (finish(i)) write(0, result);
}

/** Bit 2 of the opcode sends the result to ST(i), and bit 1 pops. */
function computeWithRegister(i: Instruction): void {
  if (!start()) return;
  const result = toExtended(operate(i, readNumber(0), readNumber(named(i))), precision());
  if (!finish(i)) return;
  write(i.opcode & 4 ? named(i) : 0, result);
  if (i.opcode & 2) pop();
}

function compareTop(i: Instruction, other: Real, signalling: bool, pops: u32): void {
  setStatusBits(C0 | C2 | C3, relationFlags(compare(readNumber(0), other, signalling)) << 8);
  if (finish(i)) for (; pops; pops--) pop();
}

function compareWithMemory(i: Instruction): void {
  if (!start()) return;
  const other = readMemoryNumber(i);
  if (!faulted()) compareTop(i, other, true, i.regField & 1);
}

function compareWithRegister(i: Instruction): void {
  if (start()) compareTop(i, readNumber(named(i)), true, (i.regField & 1) + u32(i.opcode == 0xde));
}

function compareQuietly(i: Instruction): void {
  if (start()) compareTop(i, readNumber(named(i)), false, (i.regField & 1) + u32(i.opcode == 0xda));
}

function compareWithZero(i: Instruction): void {
  if (start()) compareTop(i, zero(0), true, 0);
}

/** ModRM.reg is 6 for FCOMI and 5 for FUCOMI. Bit 2 of the opcode pops. */
function compareToFlags(i: Instruction): void {
  if (!start()) return;
  setArithmeticFlags(relationFlags(compare(readNumber(0), readNumber(named(i)), !(i.regField & 1))));
  // The manuals say that C1 is cleared, but processors leave it.
  const kept = Environment.flags & STACK_FAULT ? 0 : statusWord() & C1;
  if (finish(i) && i.opcode & 4) pop();
  setStatusBits(C1, kept);
}

function classOf(x: Real): u32 {
  if (is(x, NAN)) return is(x, UNSUPPORTED) ? 0 : C0;
  if (is(x, INFINITE)) return C2 | C0;
  if (is(x, ZERO)) return C3;
  return is(x, WAS_DENORMAL) ? C3 | C2 : C2;
}

function examine(i: Instruction): void {
  if (!start()) return;
  const x = fromExtended(contents(0));
  setStatusBits(CONDITIONS, (isEmpty(0) ? C3 | C0 : classOf(x)) | (sign(x) ? C1 : 0));
  record(i);
}

function defineMemoryForms(field: string, name: string, handler: (i: Instruction) => void): void {
  form("D8 " + field, "f" + name, "Md", handler);
  form("DC " + field, "f" + name, "Mq", handler);
  form("DA " + field, "fi" + name, "Md", handler);
  form("DE " + field, "fi" + name, "Mw", handler);
}

/** When ST(i) is the destination, the same ModRM bits encode the instruction that `reversed` names. */
function defineOperation(field: string, modrm: string, name: string, reversed: string): void {
  defineMemoryForms(field, name, computeWithMemory);
  form("D8 " + modrm, "f" + name, "ST ST(i)", computeWithRegister);
  form("DC " + modrm, "f" + reversed, "ST(i) ST", computeWithRegister);
  form("DE " + modrm, "f" + reversed + "p", "ST(i) ST", computeWithRegister);
}

export function defineArithmetic(): void {
  defineOperation("/0", "C0+r", "add", "add");
  defineOperation("/1", "C8+r", "mul", "mul");
  defineOperation("/4", "E0+r", "sub", "subr");
  defineOperation("/5", "E8+r", "subr", "sub");
  defineOperation("/6", "F0+r", "div", "divr");
  defineOperation("/7", "F8+r", "divr", "div");
  defineMemoryForms("/2", "com", compareWithMemory);
  defineMemoryForms("/3", "comp", compareWithMemory);
  form("D8 D0+r", "fcom", "ST(i)", compareWithRegister);
  form("D8 D8+r", "fcomp", "ST(i)", compareWithRegister);
  form("DE D9", "fcompp", "", compareWithRegister);
  form("DD E0+r", "fucom", "ST(i)", compareQuietly);
  form("DD E8+r", "fucomp", "ST(i)", compareQuietly);
  form("DA E9", "fucompp", "", compareQuietly);
  form("DB F0+r", "fcomi", "ST ST(i)", compareToFlags);
  form("DF F0+r", "fcomip", "ST ST(i)", compareToFlags);
  form("DB E8+r", "fucomi", "ST ST(i)", compareToFlags);
  form("DF E8+r", "fucomip", "ST ST(i)", compareToFlags);
  form("D9 E4", "ftst", "", compareWithZero);
  form("D9 E5", "fxam", "", examine);
  // Encodings that the manuals leave out and every processor has.
  form("DC D0+r", "fcom", "ST(i)", compareWithRegister);
  form("DC D8+r", "fcomp", "ST(i)", compareWithRegister);
  form("DE D0+r", "fcomp", "ST(i)", compareWithRegister);
}
