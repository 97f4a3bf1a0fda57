// Breakpoints and single-step. While either is in use the mode is careful: the run loop runs one instruction at a time,
// between `beforeCarefulStep` and `afterCarefulStep`, and every access is reported here. This file only finds out which
// debug traps are due. deliver.ts delivers them.

import { AFTER_STACK_LOAD, HELD_TRAPS } from "../../../src/abi/msrs";
import { DEBUG_ADDRESSES, DR6, DR7, RCX, RIP, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { raise, VECTOR_DB } from "../state/fault";
import { RF, systemFlags, TF } from "../state/flags";
import { mode, MODE_CAREFUL, updateMode } from "../state/mode";
import { CR4_DE, cr4Has } from "./privilege";

export const DR6_BREAKPOINTS: u32 = 0xf;
export const DR6_GENERAL_DETECT: u32 = 0x2000;
export const DR6_SINGLE_STEP: u32 = 0x4000;
export const DR6_TASK_SWITCH: u32 = 0x8000;
const DR7_LOCAL_ENABLES: u32 = 0x155;
export const DR7_GENERAL_DETECT: u32 = 0x2000;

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
export function reportDebugCauses(causes: u32): void {
  store<u32>(DR6, (load<u32>(DR6) & ~DR6_BREAKPOINTS) | causes);
  store<u32>(DR7, load<u32>(DR7) & ~DR7_GENERAL_DETECT);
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
  reportDebugCauses(hits);
  raise(VECTOR_DB);
}

/** Returns the DR6 bits of the traps to deliver now. It is not called after a fault, which discards the instruction's traps. */
export function afterCarefulStep(): u32 {
  // A repeated string instruction hits its breakpoint once, not for each element.
  const repeats = load<u64>(RIP) == startRip && load<u64>(RCX) != startRcx;
  if (repeats && hasBreakpoints()) store<u32>(SYSTEM_FLAGS, systemFlags() | RF);
  if (loadedStack) {
    store<u32>(HELD_TRAPS, traps & DR6_BREAKPOINTS);
    store<u8>(AFTER_STACK_LOAD, 1);
  }
  const due = loadedStack ? 0 : traps;
  traps = 0;
  return due;
}

export function forgetTraps(): void {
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
  reportDebugCauses(mode() & MODE_CAREFUL ? traps : 0);
  traps = 0;
}

/** At the end of a task switch. */
export function enterTaskDebugging(): void {
  store<u32>(DR7, load<u32>(DR7) & ~DR7_LOCAL_ENABLES);
  if (!hasBreakpoints()) store<u32>(SYSTEM_FLAGS, systemFlags() & ~RF);
  updateMode();
}
