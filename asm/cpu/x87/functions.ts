// Functions of the one or two numbers at the top of the stack.
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { squareRoot } from "../softfloat/arithmetic";
import { roundingMode } from "../softfloat/environment";
import { Extended, extended, toExtended } from "../softfloat/formats";
import { checkDenormal, checked, dividedByZero, either, invalid, propagateNan } from "../softfloat/operands";
import {
  exponent, fromInteger, INFINITE, infinity, is, NAN, NEGATIVE, one, Real, scaled, sign, significand, ZERO, zero,
} from "../softfloat/real";
import { partialRemainder, Reduction } from "../softfloat/remainder";
import { roundToWhole } from "../softfloat/round";
import {
  arctangent, COSINE, exp2Minus1, isAngleTooLarge, SINE, TANGENT, timesLog2, timesLog2OfSuccessor, trigonometric,
} from "../softfloat/transcendental";
import { finish, precision, start } from "./execution";
import { extendedIndefinite, isEmpty, overflows, pop, push, readBits, readNumber, write } from "./stack";
import { C0, C1, C2, C3, CONDITIONS, setStatusBits } from "./status";

function replaceTop(i: Instruction, result: Extended): void {
  if (finish(i)) write(0, result);
}

function replaceTwo(i: Instruction, result: Real): void {
  const value = toExtended(result);
  if (!finish(i)) return;
  write(1, value);
  pop();
}

function replaceTopAndPush(i: Instruction, below: Extended, top: Extended): void {
  if (!finish(i)) return;
  write(0, below);
  push(top);
}

/** FCHS, and FABS, whose ModRM is odd. */
function changeSign(i: Instruction): void {
  if (!start()) return;
  const value = readBits(0);
  const bit = extended(isEmpty(0) ? 0 : 0x8000, 0);
  replaceTop(i, i.modrm & 1 ? v128.andnot(value, bit) : v128.xor(value, bit));
}

function takeRoot(i: Instruction): void {
  if (start()) replaceTop(i, toExtended(squareRoot(readNumber(0)), precision()));
}

function roundTop(i: Instruction): void {
  if (start()) replaceTop(i, toExtended(roundToWhole(checked(readNumber(0)), roundingMode())));
}

function timesPowerOfTwo(x: Real, power: Real): Real {
  if (either(x, power, NAN)) return propagateNan(x, power);
  if (is(power, INFINITE) && is(x, sign(power) ? INFINITE : ZERO)) return invalid();
  checkDenormal(x, power);
  if (is(x, ZERO | INFINITE)) return x;
  if (is(power, INFINITE)) return sign(power) ? zero(sign(x)) : infinity(sign(x));
  if (exponent(power) < 0) return x;
  // From 2^17 on, any number is far out of range.
  const count = <i32>(significand(power) >> (63 - min(exponent(power), 17)));
  return scaled(x, sign(power) ? -count : count);
}

function scale(i: Instruction): void {
  if (start()) replaceTop(i, toExtended(timesPowerOfTwo(readNumber(0), readNumber(1))));
}

function extract(i: Instruction): void {
  if (!start()) return;
  let x = readNumber(0);
  if (overflows()) return replaceTopAndPush(i, extendedIndefinite(), extendedIndefinite());
  x = checked(x);
  let power = x;
  if (is(x, ZERO)) power = dividedByZero(NEGATIVE);
  else if (is(x, INFINITE)) power = infinity(0);
  else if (!is(x, NAN)) power = fromInteger(exponent(x));
  replaceTopAndPush(i, toExtended(power), toExtended(scaled(x, -exponent(x))));
}

/** FPREM, and FPREM1, whose ModRM is F5. */
function reduce(i: Instruction): void {
  if (!start()) return;
  const remainder = partialRemainder(readNumber(0), readNumber(1), i.modrm == 0xf5);
  const result = toExtended(remainder);
  setStatusBits(C2, 0);
  if (!finish(i)) return;
  write(0, result);
  if (is(remainder, NAN)) return;
  const bits = Reduction.quotient;
  setStatusBits(CONDITIONS, Reduction.incomplete ? C2 : (bits & 1 ? C1 : 0) | (bits & 2 ? C3 : 0) | (bits & 4 ? C0 : 0));
}

const FPTAN = 0xf2;
const FSINCOS = 0xfb;
const FCOS = 0xff;

function takeAngle(i: Instruction): void {
  if (!start()) return;
  const x = readNumber(0);
  const pushes = i.modrm == FPTAN || i.modrm == FSINCOS;
  setStatusBits(C2, 0);
  if (pushes && overflows()) return replaceTopAndPush(i, extendedIndefinite(), extendedIndefinite());
  if (isAngleTooLarge(x)) {
    setStatusBits(C2, C2);
    finish(i);
    return;
  }
  const result = trigonometric(i.modrm == FPTAN ? TANGENT : i.modrm == FCOS ? COSINE : SINE, x);
  if (!pushes) return replaceTop(i, toExtended(result));
  const second = i.modrm == FSINCOS ? trigonometric(COSINE, x) : is(result, NAN) ? result : one();
  replaceTopAndPush(i, toExtended(result), toExtended(second));
}

function raiseTwo(i: Instruction): void {
  if (start()) replaceTop(i, toExtended(exp2Minus1(readNumber(0))));
}

function takeLogarithm(i: Instruction): void {
  if (start()) replaceTwo(i, timesLog2(readNumber(1), readNumber(0)));
}

function takeLogarithmOfSuccessor(i: Instruction): void {
  if (start()) replaceTwo(i, timesLog2OfSuccessor(readNumber(1), readNumber(0)));
}

function takeArctangent(i: Instruction): void {
  if (start()) replaceTwo(i, arctangent(readNumber(1), readNumber(0)));
}

export function defineFunctions(): void {
  form("D9 E0", "fchs", "", changeSign);
  form("D9 E1", "fabs", "", changeSign);
  form("D9 FA", "fsqrt", "", takeRoot);
  form("D9 FC", "frndint", "", roundTop);
  form("D9 FD", "fscale", "", scale);
  form("D9 F4", "fxtract", "", extract);
  form("D9 F8", "fprem", "", reduce);
  form("D9 F5", "fprem1", "", reduce);
  form("D9 FE", "fsin", "", takeAngle);
  form("D9 FF", "fcos", "", takeAngle);
  form("D9 FB", "fsincos", "", takeAngle);
  form("D9 F2", "fptan", "", takeAngle);
  form("D9 F3", "fpatan", "", takeArctangent);
  form("D9 F0", "f2xm1", "", raiseTwo);
  form("D9 F1", "fyl2x", "", takeLogarithm);
  form("D9 F9", "fyl2xp1", "", takeLogarithmOfSuccessor);
}
