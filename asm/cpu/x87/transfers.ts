// Loads, stores and moves within the stack.
import { checkAlignment, probeWrite } from "../../mmu/access";
import { WRITE } from "../../mmu/tlb";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { operandAddress, readMemory, writeMemory } from "../interpret/operands";
import { ln2, log10Of2, log2Of10, log2OfE, pi } from "../softfloat/constants";
import { DENORMAL, Environment, INVALID, OVERFLOW, roundingMode, TOWARD_ZERO, UNDERFLOW } from "../softfloat/environment";
import { Extended, extended, fromBinary32, fromBinary64, toBinary32, toBinary64, toExtended } from "../softfloat/formats";
import { checked, quieted } from "../softfloat/operands";
import { fromInteger, one, Real, sign, withSign, zero } from "../softfloat/real";
import { toInteger } from "../softfloat/round";
import { faulted } from "../state/fault";
import { condition, CONDITION_BELOW, CONDITION_BELOW_OR_EQUAL, CONDITION_EQUAL, CONDITION_PARITY } from "../state/flags";
import { signExtend, sizeMask } from "../state/registers";
import { BUFFER, finish, loadTenBytes, named, readBuffer, record, start, storeTenBytes, unmasked, writeBuffer } from "./execution";
import { extendedIndefinite, free, isEmpty, overflows, pop, push, readBits, readNumber, rotate, write } from "./stack";
import { STACK_FAULT } from "./status";

const DECIMAL_DIGITS: u32 = 18;
const LARGEST_DECIMAL: i64 = 999_999_999_999_999_999;

/** A memory operand of 2, 4 or 8 bytes. The opcodes with bit 1 set take integers. */
export function readMemoryNumber(i: Instruction): Real {
  const bits = readMemory(i, i.size);
  if (i.opcode & 2) return fromInteger(signExtend(bits, i.size));
  return i.size == 4 ? fromBinary32(<u32>bits) : fromBinary64(bits);
}

/** A denormal is loaded even if its exception is unmasked. */
function finishLoad(i: Instruction, value: Extended): void {
  if (faulted()) return;
  if (overflows()) value = extendedIndefinite();
  if (finish(i) || Environment.flags & DENORMAL) push(value);
}

function loadNumber(i: Instruction): void {
  if (start()) finishLoad(i, toExtended(checked(readMemoryNumber(i))));
}

function loadExtended(i: Instruction): void {
  if (!start()) return;
  readBuffer(i, 10, 8);
  finishLoad(i, loadTenBytes(BUFFER));
}

function loadRegister(i: Instruction): void {
  if (start()) finishLoad(i, readBits(named(i)));
}

function loadDecimal(i: Instruction): void {
  if (!start()) return;
  readBuffer(i, 10, 8);
  let value: i64 = 0;
  for (let at = <i32>DECIMAL_DIGITS / 2 - 1; at >= 0; at--) {
    const pair = <i64>load<u8>(BUFFER + at);
    value = value * 100 + (pair >> 4) * 10 + (pair & 15);
  }
  finishLoad(i, toExtended(withSign(fromInteger(value), load<u8>(BUFFER, 9) >> 7)));
}

function constantNumbered(number: u32): Real {
  switch (number) {
    case 0: return one();
    case 1: return log2Of10();
    case 2: return log2OfE();
    case 3: return pi();
    case 4: return log10Of2();
    case 5: return ln2();
    default: return zero(0);
  }
}

/** The rounding mode applies, but nothing is signalled. */
function loadConstant(i: Instruction): void {
  if (!start()) return;
  const value = toExtended(constantNumbered(named(i)));
  Environment.flags = 0;
  finishLoad(i, value);
}

/** Stores `bits`, unless an unmasked exception has cancelled the instruction. */
function finishStore(i: Instruction, bits: Extended, pops: bool): void {
  if (unmasked(OVERFLOW | UNDERFLOW)) Environment.flags &= OVERFLOW | UNDERFLOW;
  const stores = !unmasked(INVALID | OVERFLOW | UNDERFLOW);
  if (!stores) {
    const address = operandAddress(i, i.size, WRITE);
    checkAlignment(address, min<u32>(i.size, 8));
    probeWrite(address, i.size);
  } else if (i.size == 10) {
    storeTenBytes(BUFFER, bits);
    writeBuffer(i, 10, 8);
  } else {
    writeMemory(i, i.size, i64x2.extract_lane(bits, 0));
  }
  if (faulted()) return;
  finish(i);
  if (stores && pops) pop();
}

function storeFloat(i: Instruction): void {
  if (!start()) return;
  const value = quieted(readNumber(0));
  finishStore(i, extended(0, i.size == 4 ? <u64>toBinary32(value) : toBinary64(value)), (i.regField & 1) != 0);
}

/** ModRM.reg is 1 for FISTTP, 2 for FIST, and 3 or 7 for FISTP. */
function storeInteger(i: Instruction): void {
  if (!start()) return;
  const kind = i.regField & 7;
  const value = toInteger(readNumber(0), kind == 1 ? TOWARD_ZERO : roundingMode(), sizeMask(i.size) >> 1);
  finishStore(i, extended(0, value), kind != 2);
}

function storeExtended(i: Instruction): void {
  if (start()) finishStore(i, readBits(0), true);
}

function storeDecimal(i: Instruction): void {
  if (!start()) return;
  const value = readNumber(0);
  let rest = abs(toInteger(value, roundingMode(), LARGEST_DECIMAL));
  if (rest > LARGEST_DECIMAL) {
    Environment.flags = (Environment.flags & STACK_FAULT) | INVALID;
    return finishStore(i, extendedIndefinite(), true);
  }
  for (let at: u32 = 0; at < DECIMAL_DIGITS / 2; at++, rest /= 100) {
    store<u8>(BUFFER + at, <u8>((((rest / 10) % 10) << 4) | rest % 10));
  }
  store<u8>(BUFFER, sign(value) << 7, 9);
  finishStore(i, loadTenBytes(BUFFER), true);
}

@inline function copyTop(i: Instruction, pops: bool): void {
  if (!start()) return;
  const value = readBits(0);
  if (!finish(i)) return;
  write(named(i), value);
  if (pops) pop();
}

function storeRegister(i: Instruction): void {
  copyTop(i, false);
}

function storeRegisterAndPop(i: Instruction): void {
  copyTop(i, true);
}

/** As FSTP, except that an empty top is no fault. */
function popIntoRegister(i: Instruction): void {
  if (!isEmpty(0)) storeRegisterAndPop(i);
  else if (start() && finish(i)) pop();
}

function exchange(i: Instruction): void {
  if (!start()) return;
  const top = readBits(0);
  const other = readBits(named(i));
  if (!finish(i)) return;
  write(0, other);
  write(named(i), top);
}

const MOVE_CONDITIONS = memory.data<u8>([<u8>CONDITION_BELOW, <u8>CONDITION_EQUAL, <u8>CONDITION_BELOW_OR_EQUAL, <u8>CONDITION_PARITY]);

function moveIf(i: Instruction): void {
  if (!start()) return;
  if (isEmpty(0) || isEmpty(named(i))) {
    const value = readBits(isEmpty(0) ? 0 : named(i));
    if (finish(i)) write(0, value);
    return;
  }
  record(i);
  if (condition(<u32>load<u8>(MOVE_CONDITIONS + (i.regField & 3)) | (i.opcode & 1))) write(0, readBits(named(i)));
}

/** FFREE, and FFREEP, whose opcode has bit 1 set. */
function freeRegister(i: Instruction): void {
  if (!start()) return;
  finish(i);
  free(named(i));
  if (i.opcode & 2) pop();
}

/** FDECSTP and FINCSTP. */
function moveTop(i: Instruction): void {
  if (start() && finish(i)) rotate(i.modrm & 1 ? 1 : 7);
}

function doNothing(i: Instruction): void {
  if (start()) record(i);
}

function defineLoads(): void {
  form("D9 /0", "fld", "Md", loadNumber);
  form("DD /0", "fld", "Mq", loadNumber);
  form("DB /5", "fld", "Mt", loadExtended);
  form("D9 C0+r", "fld", "ST(i)", loadRegister);
  form("DF /0", "fild", "Mw", loadNumber);
  form("DB /0", "fild", "Md", loadNumber);
  form("DF /5", "fild", "Mq", loadNumber);
  form("DF /4", "fbld", "Mt", loadDecimal);
  form("D9 E8", "fld1", "", loadConstant);
  form("D9 E9", "fldl2t", "", loadConstant);
  form("D9 EA", "fldl2e", "", loadConstant);
  form("D9 EB", "fldpi", "", loadConstant);
  form("D9 EC", "fldlg2", "", loadConstant);
  form("D9 ED", "fldln2", "", loadConstant);
  form("D9 EE", "fldz", "", loadConstant);
}

function defineStores(): void {
  form("D9 /2", "fst", "Md", storeFloat);
  form("D9 /3", "fstp", "Md", storeFloat);
  form("DD /2", "fst", "Mq", storeFloat);
  form("DD /3", "fstp", "Mq", storeFloat);
  form("DB /7", "fstp", "Mt", storeExtended);
  form("DF /1", "fisttp", "Mw", storeInteger);
  form("DF /2", "fist", "Mw", storeInteger);
  form("DF /3", "fistp", "Mw", storeInteger);
  form("DB /1", "fisttp", "Md", storeInteger);
  form("DB /2", "fist", "Md", storeInteger);
  form("DB /3", "fistp", "Md", storeInteger);
  form("DD /1", "fisttp", "Mq", storeInteger);
  form("DF /7", "fistp", "Mq", storeInteger);
  form("DF /6", "fbstp", "Mt", storeDecimal);
}

export function defineTransfers(): void {
  defineLoads();
  defineStores();
  form("DD D0+r", "fst", "ST(i)", storeRegister);
  form("DD D8+r", "fstp", "ST(i)", storeRegisterAndPop);
  form("D9 C8+r", "fxch", "ST(i)", exchange);
  form("DA C0+r", "fcmovb", "ST ST(i)", moveIf);
  form("DA C8+r", "fcmove", "ST ST(i)", moveIf);
  form("DA D0+r", "fcmovbe", "ST ST(i)", moveIf);
  form("DA D8+r", "fcmovu", "ST ST(i)", moveIf);
  form("DB C0+r", "fcmovnb", "ST ST(i)", moveIf);
  form("DB C8+r", "fcmovne", "ST ST(i)", moveIf);
  form("DB D0+r", "fcmovnbe", "ST ST(i)", moveIf);
  form("DB D8+r", "fcmovnu", "ST ST(i)", moveIf);
  form("DD C0+r", "ffree", "ST(i)", freeRegister);
  form("DF C0+r", "ffreep", "ST(i)", freeRegister);
  form("D9 F6", "fdecstp", "", moveTop);
  form("D9 F7", "fincstp", "", moveTop);
  form("D9 D0", "fnop", "", doNothing);
  // Encodings that the manuals leave out and every processor has.
  form("D9 D8+r", "fstpnce", "ST(i)", popIntoRegister);
  form("DF D0+r", "fstp", "ST(i)", storeRegisterAndPop);
  form("DF D8+r", "fstp", "ST(i)", storeRegisterAndPop);
  form("DD C8+r", "fxch", "ST(i)", exchange);
  form("DF C8+r", "fxch", "ST(i)", exchange);
}
