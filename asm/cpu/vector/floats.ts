// Floating-point arithmetic and comparison, and MXCSR itself.
import { MXCSR } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { readMemory, writeMemory } from "../interpret/operands";
import { compare, GREATER, LESS } from "../softfloat/arithmetic";
import { Environment, INEXACT, roundingMode } from "../softfloat/environment";
import { quieted } from "../softfloat/operands";
import { is, sign, ZERO } from "../softfloat/real";
import { roundToWhole } from "../softfloat/round";
import { faulted, raiseGp } from "../state/fault";
import { setArithmeticFlags } from "../state/flags";
import { setMxcsr } from "../state/mode";
import { relationFlags } from "../x87/status";
import { ADD, alternatingSum, arithmetic, DIVIDE, MULTIPLY, packedArithmetic, SQUARE_ROOT, SUBTRACT } from "./float-arithmetic";
import { beginSse, finishSse, lanewise, pack, unpack } from "./float-lanes";
import { Operation, vector } from "./forms";
import { evenLanes, laneMask, low64, oddLanes, zeros } from "./lanes";
import { avxAvailable, mayRun, readVector, unitAvailable } from "./operands";

/** The bits of MXCSR that exist. */
export const MXCSR_MASK: u32 = 0xffff;

/** Gives the second operand unless the first is in the `wanted` relation to it. */
function extremeLane(x: u64, y: u64, size: u32, wanted: u32): u64 {
  const chosen = compare(unpack(x, size), unpack(y, size), true) == wanted ? x : y;
  const value = unpack(chosen, size);
  // This differs from `chosen` for a denormal that counts as zero.
  return is(value, ZERO) ? <u64>sign(value) << (8 * size - 1) : chosen;
}

/** For each of the first 16 predicates, a digit with a bit for each relation in which it holds. */
const PREDICATES: u64 = 0xf465_0b9a_7ced_8312;

/** A bit for each relation in which the predicate holds. */
@inline export function relationsOf(predicate: u32): u32 {
  return <u32>(PREDICATES >> <u64>((predicate & 15) << 2)) & 15;
}

/** The predicates that ask for an order make a quiet NaN invalid. Bit 4 turns that round. */
function compareLane(x: u64, y: u64, size: u32, predicate: u32): u64 {
  const signalling = ((predicate ^ (predicate >> 1) ^ (predicate >> 4)) & 1) != 0;
  return (relationsOf(predicate) >> compare(unpack(x, size), unpack(y, size), signalling)) & 1 ? u64.MAX_VALUE : 0;
}

/** SSE has only the first eight predicates. */
export function compareLanes(a: v128, b: v128, size: u32, count: u32, predicate: u32): v128 {
  return lanewise(compareLane, a, b, size, size, count, predicate);
}

function roundLane(_x: u64, y: u64, size: u32, control: u32): u64 {
  const whole = roundToWhole(quieted(unpack(y, size)), control & 4 ? roundingMode() : control & 3);
  if (control & 8) Environment.flags &= ~INEXACT;
  return pack(whole, size);
}

/** The RFLAGS of COMISS and its kin. */
export function compareFirstLanes(a: v128, b: v128, size: u32, signalling: bool): u32 {
  beginSse();
  const relation = compare(unpack(low64(a), size), unpack(low64(b), size), signalling);
  finishSse();
  return relationFlags(relation);
}

/** Bit 0 of the opcode makes a quiet NaN invalid. */
function compareToFlags(i: Instruction): void {
  if (!mayRun(i)) return;
  const flags = compareFirstLanes(v128.load(i.first), readVector(i, i.second, i.secondSize, false), i.secondSize, (i.opcode & 1) != 0);
  if (!faulted()) setArithmeticFlags(flags);
}

/**
 * RCPPS and RSQRTPS, whose results need only 12 bits and differ between processors. They take denormals
 * for zeros, give none, and signal nothing.
 */
function estimate(b: v128, ofRoot: bool): v128 {
  const x = flushDenormals(b);
  const result = flushDenormals(f32x4.div(f32x4.splat(1), ofRoot ? f32x4.sqrt(x) : x));
  const nan = v128.bitselect(i32x4.splat(0xffc00000), v128.or(b, i32x4.splat(0x400000)), f32x4.eq(b, b));
  return v128.bitselect(v128.and(result, i32x4.splat(~0x7ff)), nan, f32x4.eq(result, result));
}

function flushDenormals(v: v128): v128 {
  const denormal = i32x4.eq(v128.and(v, i32x4.splat(0x7f800000)), zeros());
  return v128.andnot(v, i32x4.shr_u(denormal, 1));
}

function horizontal<T>(kind: u32, a: v128, b: v128): v128 {
  return packedArithmetic<T>(kind, evenLanes<T>(a, b), oddLanes<T>(a, b));
}

function dotProduct<T>(a: v128, b: v128, control: u32): v128 {
  const used = laneMask(control >> 4, sizeof<T>());
  let sum = packedArithmetic<T>(MULTIPLY, v128.and(a, used), v128.and(b, used));
  for (let terms = 16 / sizeof<T>(); terms > 1 && !faulted(); terms >>= 1) sum = horizontal<T>(ADD, sum, sum);
  return v128.and(sum, laneMask(control, sizeof<T>()));
}

function mayUseMxcsr(i: Instruction): bool {
  return i.isVex ? avxAvailable() : unitAvailable(true);
}

function loadMxcsr(i: Instruction): void {
  if (!mayUseMxcsr(i)) return;
  const value = <u32>readMemory(i, 4);
  if (value & ~MXCSR_MASK) raiseGp(0);
  if (!faulted()) setMxcsr(value);
}

function storeMxcsr(i: Instruction): void {
  if (mayUseMxcsr(i)) writeMemory(i, 4, load<u32>(MXCSR));
}

/** Adds the rows for packed singles, packed doubles, one single and one double. */
function family(opcode: string, name: string, ps: Operation, pd: Operation, ss: Operation, sd: Operation, more: string = ""): void {
  vector("NP " + opcode, name + "ps", "Vx Wx" + more, ps);
  vector("66 " + opcode, name + "pd", "Vx Wx" + more, pd);
  vector("F3 " + opcode, name + "ss", "Vx Wd" + more, ss);
  vector("F2 " + opcode, name + "sd", "Vx Wq" + more, sd);
}

function defineBasicOperations(): void {
  family(
    "0F 51",
    "sqrt",
    (a, b) => arithmetic<f32>(SQUARE_ROOT, a, b, false),
    (a, b) => arithmetic<f64>(SQUARE_ROOT, a, b, false),
    (a, b) => arithmetic<f32>(SQUARE_ROOT, a, b, true),
    (a, b) => arithmetic<f64>(SQUARE_ROOT, a, b, true),
  );
  family(
    "0F 58",
    "add",
    (a, b) => arithmetic<f32>(ADD, a, b, false),
    (a, b) => arithmetic<f64>(ADD, a, b, false),
    (a, b) => arithmetic<f32>(ADD, a, b, true),
    (a, b) => arithmetic<f64>(ADD, a, b, true),
  );
  family(
    "0F 59",
    "mul",
    (a, b) => arithmetic<f32>(MULTIPLY, a, b, false),
    (a, b) => arithmetic<f64>(MULTIPLY, a, b, false),
    (a, b) => arithmetic<f32>(MULTIPLY, a, b, true),
    (a, b) => arithmetic<f64>(MULTIPLY, a, b, true),
  );
  family(
    "0F 5C",
    "sub",
    (a, b) => arithmetic<f32>(SUBTRACT, a, b, false),
    (a, b) => arithmetic<f64>(SUBTRACT, a, b, false),
    (a, b) => arithmetic<f32>(SUBTRACT, a, b, true),
    (a, b) => arithmetic<f64>(SUBTRACT, a, b, true),
  );
  family(
    "0F 5E",
    "div",
    (a, b) => arithmetic<f32>(DIVIDE, a, b, false),
    (a, b) => arithmetic<f64>(DIVIDE, a, b, false),
    (a, b) => arithmetic<f32>(DIVIDE, a, b, true),
    (a, b) => arithmetic<f64>(DIVIDE, a, b, true),
  );
}

function defineComparisons(): void {
  family(
    "0F 5D",
    "min",
    (a, b) => lanewise(extremeLane, a, b, 4, 4, 4, LESS),
    (a, b) => lanewise(extremeLane, a, b, 8, 8, 2, LESS),
    (a, b) => lanewise(extremeLane, a, b, 4, 4, 1, LESS),
    (a, b) => lanewise(extremeLane, a, b, 8, 8, 1, LESS),
  );
  family(
    "0F 5F",
    "max",
    (a, b) => lanewise(extremeLane, a, b, 4, 4, 4, GREATER),
    (a, b) => lanewise(extremeLane, a, b, 8, 8, 2, GREATER),
    (a, b) => lanewise(extremeLane, a, b, 4, 4, 1, GREATER),
    (a, b) => lanewise(extremeLane, a, b, 8, 8, 1, GREATER),
  );
  family(
    "0F C2",
    "cmp",
    (a, b, control) => compareLanes(a, b, 4, 4, control & 7),
    (a, b, control) => compareLanes(a, b, 8, 2, control & 7),
    (a, b, control) => compareLanes(a, b, 4, 1, control & 7),
    (a, b, control) => compareLanes(a, b, 8, 1, control & 7),
    " Ib",
  );
  form("NP 0F 2E", "ucomiss", "Vx Wd", compareToFlags);
  form("66 0F 2E", "ucomisd", "Vx Wq", compareToFlags);
  form("NP 0F 2F", "comiss", "Vx Wd", compareToFlags);
  form("66 0F 2F", "comisd", "Vx Wq", compareToFlags);
}

export function defineFloats(): void {
  defineBasicOperations();
  defineComparisons();
  vector("NP 0F 52", "rsqrtps", "Vx Wx", (_, b) => estimate(b, true));
  vector("F3 0F 52", "rsqrtss", "Vx Wd", (a, b) => i32x4.shuffle(a, estimate(b, true), 4, 1, 2, 3));
  vector("NP 0F 53", "rcpps", "Vx Wx", (_, b) => estimate(b, false));
  vector("F3 0F 53", "rcpss", "Vx Wd", (a, b) => i32x4.shuffle(a, estimate(b, false), 4, 1, 2, 3));
  vector("F2 0F 7C", "haddps", "Vx Wx", (a, b) => horizontal<f32>(ADD, a, b));
  vector("66 0F 7C", "haddpd", "Vx Wx", (a, b) => horizontal<f64>(ADD, a, b));
  vector("F2 0F 7D", "hsubps", "Vx Wx", (a, b) => horizontal<f32>(SUBTRACT, a, b));
  vector("66 0F 7D", "hsubpd", "Vx Wx", (a, b) => horizontal<f64>(SUBTRACT, a, b));
  vector("F2 0F D0", "addsubps", "Vx Wx", (a, b) => alternatingSum<f32>(a, b));
  vector("66 0F D0", "addsubpd", "Vx Wx", (a, b) => alternatingSum<f64>(a, b));
  vector("66 0F 3A 40", "dpps", "Vx Wx Ib", (a, b, control) => dotProduct<f32>(a, b, control));
  vector("66 0F 3A 41", "dppd", "Vx Wx Ib", (a, b, control) => dotProduct<f64>(a, b, control));
  vector("66 0F 3A 08", "roundps", "Vx Wx Ib", (a, b, control) => lanewise(roundLane, a, b, 4, 4, 4, control));
  vector("66 0F 3A 09", "roundpd", "Vx Wx Ib", (a, b, control) => lanewise(roundLane, a, b, 8, 8, 2, control));
  vector("66 0F 3A 0A", "roundss", "Vx Wd Ib", (a, b, control) => lanewise(roundLane, a, b, 4, 4, 1, control));
  vector("66 0F 3A 0B", "roundsd", "Vx Wq Ib", (a, b, control) => lanewise(roundLane, a, b, 8, 8, 1, control));
  form("NP 0F AE /2", "ldmxcsr", "Md", loadMxcsr);
  form("NP 0F AE /3", "stmxcsr", "Md", storeMxcsr);
}
