// Debug registers and single-step. While either is in use the mode is careful: the run loop steps one
// instruction at a time between `beforeCarefulStep` and `afterCarefulStep`, and reports every access.

import { AFTER_STACK_LOAD, HELD_TRAPS } from "../../../src/abi/msrs";
import { DEBUG_ADDRESSES, DR6, DR7, RCX, RIP, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { readOperand, writeFirst } from "../interpret/operands";
import { raise, VECTOR_DB } from "../state/fault";
import { RF, systemFlags, TF } from "../state/flags";
import { mode, MODE_CAREFUL, updateMode } from "../state/mode";
import { deliverInterrupt } from "./deliver";
import { CR4_DE, cr4Has, defines, permits, requireKernel } from "./privilege";

const DR6_BREAKPOINTS: u32 = 0xf;
const DR6_GENERAL_DETECT: u32 = 0x2000;
const DR6_SINGLE_STEP: u32 = 0x4000;
const DR6_TASK_SWITCH: u32 = 0x8000;
export const DR6_FIXED: u32 = 0xffff_0ff0;
const DR6_WRITABLE: u32 = DR6_BREAKPOINTS | DR6_GENERAL_DETECT | DR6_SINGLE_STEP | DR6_TASK_SWITCH;

const DR7_LOCAL_ENABLES: u32 = 0x155;
const DR7_GENERAL_DETECT: u32 = 0x2000;
export const DR7_FIXED: u32 = 0x400;
const DR7_WRITABLE: u32 = 0xffff_23ff;

// Sets of the values of a breakpoint's R/W field, a bit for each.
const ON_EXECUTE: u32 = 1;
const ON_WRITE: u32 = 2;
const ON_PORT: u32 = 4;
const ON_ACCESS: u32 = 8;
/** The length for each value of a breakpoint's LEN field, four bits apart. */
const LENGTHS: u32 = 0x4821;

// These describe the careful step that is running.
/** The DR6 bits that will be reported when it ends. */
let traps: u32 = 0;
let loadedStack = false;
let startRip: u64 = 0;
let startRcx: u64 = 0;

@inline export function hasBreakpoints(): bool {
  return load<u8>(DR7) != 0;
}

/** The enabled breakpoints of some kinds that overlap a range, as bits of DR6. */
function matches(address: u64, length: u32, kinds: u32): u32 {
  const control = load<u32>(DR7);
  let found: u32 = 0;
  for (let index: u32 = 0; index < 4; index++) {
    const field = control >> (16 + index * 4);
    if (!((control >> (index * 2)) & 3) || !((kinds >> (field & 3)) & 1)) continue;
    const size = <u64>((LENGTHS >> (field & 0xc)) & 0xf);
    const start = load<u64>(DEBUG_ADDRESSES + index * 8) & ~(size - 1);
    if (address - start < size || start - address < <u64>length) found |= 1 << index;
  }
  return found;
}

export function watchAccess(address: u64, length: u32, isWrite: bool): void {
  traps |= matches(address, length, isWrite ? ON_WRITE | ON_ACCESS : ON_ACCESS);
}

export function watchPort(port: u32, size: u32): void {
  if (hasBreakpoints() && cr4Has(CR4_DE)) traps |= matches(port, size, ON_PORT);
}

/** Only the breakpoint bits describe this exception alone. The others stay until software clears them. */
function report(causes: u32): void {
  store<u32>(DR6, (load<u32>(DR6) & ~DR6_BREAKPOINTS) | causes);
  store<u32>(DR7, load<u32>(DR7) & ~DR7_GENERAL_DETECT);
}

function trap(causes: u32): void {
  report(causes);
  deliverInterrupt(VECTOR_DB);
  // The handler's own entry is not watched.
  traps = 0;
}

export function beforeCarefulStep(address: u64): void {
  const flags = systemFlags();
  const suppressed = (flags & RF) != 0 || load<u8>(AFTER_STACK_LOAD) != 0;
  traps = load<u32>(HELD_TRAPS) | (flags & TF ? DR6_SINGLE_STEP : 0);
  store<u32>(HELD_TRAPS, 0);
  store<u8>(AFTER_STACK_LOAD, 0);
  loadedStack = false;
  startRip = load<u64>(RIP);
  startRcx = load<u64>(RCX);
  store<u32>(SYSTEM_FLAGS, flags & ~RF);
  const hits = suppressed ? 0 : matches(address, 1, ON_EXECUTE);
  if (!hits) return;
  report(hits);
  raise(VECTOR_DB);
}

/** Not called after a fault, which discards the instruction's traps. */
export function afterCarefulStep(): void {
  // A repeated string instruction hits its breakpoint once, not for each element.
  const repeats = load<u64>(RIP) == startRip && load<u64>(RCX) != startRcx;
  if (repeats && hasBreakpoints()) store<u32>(SYSTEM_FLAGS, systemFlags() | RF);
  if (loadedStack) {
    store<u32>(HELD_TRAPS, traps & DR6_BREAKPOINTS);
    store<u8>(AFTER_STACK_LOAD, 1);
  } else if (traps) {
    trap(traps);
  }
  traps = 0;
}

/** After a load of SS, debug exceptions wait for one more instruction. */
export function holdDebugEvents(): void {
  loadedStack = true;
}

/** An instruction that enters a handler clears TF, and is not stepped. */
export function cancelSingleStep(): void {
  traps &= ~DR6_SINGLE_STEP;
}

/** For INT1, whose exception also stands for any traps that are due. */
export function reportTrapsNow(): void {
  report(mode() & MODE_CAREFUL ? traps : 0);
  traps = 0;
}

/** SYSCALL and SYSRET are stepped if TF is set when they end, not when they begin. */
@inline export function stepByFinalTrapFlag(): void {
  cancelSingleStep();
  if (systemFlags() & TF) trap(DR6_SINGLE_STEP);
}

/** At the end of a task switch. */
export function enterTaskDebugging(taskTraps: bool): void {
  store<u32>(DR7, load<u32>(DR7) & ~DR7_LOCAL_ENABLES);
  if (!hasBreakpoints()) store<u32>(SYSTEM_FLAGS, systemFlags() & ~RF);
  updateMode();
  if (taskTraps) trap(DR6_TASK_SWITCH);
}

/** Where the register that an instruction names is kept, or zero after a fault. DR4 and DR5 are aliases. */
function debugRegister(i: Instruction): usize {
  const number = i.regField;
  if (!defines(number < 8 && !((number & 6) == 4 && cr4Has(CR4_DE)))) return 0;
  if (load<u32>(DR7) & DR7_GENERAL_DETECT) {
    report(DR6_GENERAL_DETECT);
    raise(VECTOR_DB, RF);
    return 0;
  }
  if (!requireKernel()) return 0;
  return number < 4 ? DEBUG_ADDRESSES + number * 8 : number & 1 ? DR7 : DR6;
}

function moveFromDebug(i: Instruction): void {
  const register = debugRegister(i);
  if (register) writeFirst(i, load<u64>(register));
}

function moveToDebug(i: Instruction): void {
  const register = debugRegister(i);
  const value = readOperand(i, i.second, i.size);
  if (!register) return;
  if (register != DR6 && register != DR7) return store<u64>(register, value);
  if (!permits(value >> 32 == 0)) return;
  store<u64>(register, register == DR6 ? (<u32>value & DR6_WRITABLE) | DR6_FIXED : (<u32>value & DR7_WRITABLE) | DR7_FIXED);
  updateMode();
}

export function defineDebugForms(): void {
  form("0F 21", "mov", "Rd Dd", moveFromDebug, "i64 system");
  form("0F 21", "mov", "Rq Dq", moveFromDebug, "o64 system");
  form("0F 23", "mov", "Dd Rd", moveToDebug, "i64 system");
  form("0F 23", "mov", "Dq Rq", moveToDebug, "o64 system");
}
