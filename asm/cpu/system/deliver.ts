// The delivery of exceptions and interrupts through the IDT, in every mode.

import { FATAL_ADDRESS, FATAL_CODE, FATAL_RIP, FATAL_VECTOR } from "../../../src/abi/msrs";
import { CR0, CR2, DR6, EXIT_TRIPLE_FAULT, HALTED, IDTR, NMI_BLOCKED, RIP, RSP, SHADOW_RIP, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { EVENT_EXCEPTION, EVENT_INTERRUPT, EVENT_NMI, interceptsException, keepEvent } from "../../hv/nested/intercepts";
import { readSystem, writeLinear, writeSystem } from "../../mmu/access";
import { push } from "../interpret/operands";
import {
  clearFault, faultAddress, faultCode, faulted, faultVector, raise, raiseGp, VECTOR_ABANDONED, VECTOR_AC, VECTOR_DB, VECTOR_DE, VECTOR_DF,
  VECTOR_GP, VECTOR_NMI, VECTOR_NP, VECTOR_PF, VECTOR_SS, VECTOR_TS,
} from "../state/fault";
import { AC, IF, NT, readRflags, RF, systemFlags, TF, VM } from "../state/flags";
import { cpl, longModeActive, updateMode } from "../state/mode";
import { CR0_PE, CS, DS, ES, FS, GS, isCanonical, segmentSelector, SS } from "../state/registers";
import { stopProcessor } from "../state/slice";
import {
  cacheDescriptor, dplOf, gateOffset, gateSelector, isPresent, makeUnusable, markAccessed, reject, SELECTOR_RPL, tableAddress, tableHolds,
  TYPE_INTERRUPT_GATE, TYPE_TASK_GATE, TYPE_TRAP, TYPE_WIDE, typeOf,
} from "./descriptor";
import { loadRealSegment } from "./segments";
import { BY_CALL, NO_ERROR_CODE, switchTask, takeNewTaskRip } from "./task";
import {
  beginTransfer, endTransfer, enterCode, enterInnerStack, levelOf, longStackPointer, pushInner, readGateTarget, readTss,
} from "./transfer";
import { DR6_TASK_SWITCH, forgetTraps, reportDebugCauses } from "./watch";

// The low bits of an error code that names a descriptor.
const ERROR_EXTERNAL: u32 = 1;
const ERROR_IN_IDT: u32 = 2;

// Sets of vectors, a bit for each.
const SELECTOR_FAULTS: u32 = (1 << VECTOR_TS) | (1 << VECTOR_NP) | (1 << VECTOR_SS) | (1 << VECTOR_GP);
const CONTRIBUTORY: u32 = SELECTOR_FAULTS | (1 << VECTOR_DE);
const WITH_ERROR_CODE: u32 = SELECTOR_FAULTS | (1 << VECTOR_DF) | (1 << VECTOR_PF) | (1 << VECTOR_AC);

/** Hardware would deliver for ever an #AC whose own frame is misaligned. We shut down instead. */
const MAX_NESTING: u32 = 8;
const TSS_INTERRUPT_STACKS: u32 = 0x1c;

@inline function isIn(set: u32, vector: u32): bool {
  return ((set >> vector) & 1) != 0;
}

@inline function clearFlagsOnEntry(gate: u64): void {
  store<u32>(SYSTEM_FLAGS, systemFlags() & ~(TF | NT | RF | VM | (typeOf(gate) & TYPE_TRAP ? 0 : IF)));
}

function enterRealHandler(vector: u32): void {
  if (!tableHolds(IDTR, vector * 4, 4)) return raiseGp(0);
  const target = <u32>readSystem(tableAddress(IDTR, vector * 4), 4);
  beginTransfer();
  push(2, readRflags());
  push(2, segmentSelector(CS));
  push(2, load<u64>(RIP));
  store<u32>(SYSTEM_FLAGS, systemFlags() & ~(IF | TF | AC | RF));
  loadRealSegment(CS, target >> 16);
  store<u64>(RIP, target & 0xffff);
  endTransfer();
}

/** Reads the first eight bytes of a gate of `size`. */
function readGate(vector: u32, size: u32, software: bool): u64 {
  const errorCode = vector * 8 + ERROR_IN_IDT;
  if (!tableHolds(IDTR, vector * size, size)) raiseGp(errorCode);
  const gate = readSystem(tableAddress(IDTR, vector * size), 8);
  const type = typeOf(gate);
  const isLegacy = size == 8 && (type == TYPE_TASK_GATE || ((type | TYPE_WIDE) & ~TYPE_TRAP) == TYPE_INTERRUPT_GATE);
  if (!isLegacy && (type & ~TYPE_TRAP) != TYPE_INTERRUPT_GATE) raiseGp(errorCode);
  if (software && dplOf(gate) < cpl) raiseGp(errorCode);
  if (!isPresent(gate)) raise(VECTOR_NP, errorCode);
  return gate;
}

function pushAndClear(size: u32, segment: u32): void {
  pushInner(size, segmentSelector(segment));
  makeUnusable(segment, 0);
}

@inline function pushFrameWord(size: u32, value: u64, inward: bool): void {
  if (inward) pushInner(size, value);
  else push(size, value);
}

function enterProtectedHandler(vector: u32, errorCode: i32, software: bool, addedFlags: u32): void {
  const gate = readGate(vector, 8, software);
  if (faulted()) return;
  const target = gateSelector(gate);
  if (typeOf(gate) == TYPE_TASK_GATE) return enterTask(target, BY_CALL, errorCode, addedFlags);
  const code = readGateTarget(target, false);
  const level = levelOf(code);
  const flags = <u32>readRflags() | addedFlags;
  if (flags & VM && level != 0) reject(VECTOR_GP, target);
  if (faulted()) return;

  const size: u32 = typeOf(gate) & TYPE_WIDE ? 4 : 2;
  const inward = level < cpl;
  beginTransfer();
  clearFlagsOnEntry(gate);
  if (inward) {
    const stack = segmentSelector(SS);
    const pointer = load<u64>(RSP);
    enterInnerStack(level);
    if (flags & VM) {
      pushAndClear(size, GS);
      pushAndClear(size, FS);
      pushAndClear(size, DS);
      pushAndClear(size, ES);
    }
    pushInner(size, stack);
    pushInner(size, pointer);
  }
  pushFrameWord(size, flags, inward);
  pushFrameWord(size, segmentSelector(CS), inward);
  pushFrameWord(size, load<u64>(RIP), inward);
  if (errorCode != NO_ERROR_CODE) pushFrameWord(size, errorCode, inward);
  enterCode(target, code, level, gateOffset(gate));
  endTransfer();
}

@inline function writeFrame(address: u64, level: u32, value: u64): void {
  if (level == 3) writeLinear(address, 8, value);
  else writeSystem(address, 8, value);
}

/** This changes no register until every step that can fault is over, so it never has to undo anything. */
function enterLongHandler(vector: u32, errorCode: i32, software: bool, addedFlags: u32): void {
  const gate = readGate(vector, 16, software);
  if (faulted()) return;
  const offset = gateOffset(gate) | (readSystem(tableAddress(IDTR, vector * 16 + 8), 4) << 32);
  const target = gateSelector(gate);
  const code = readGateTarget(target, true);
  const level = levelOf(code);
  const interruptStack = <u32>(gate >> 32) & 7;
  let top = load<u64>(RSP);
  if (interruptStack) top = readTss(TSS_INTERRUPT_STACKS + interruptStack * 8, 8);
  else if (level < cpl) top = longStackPointer(level);
  top &= ~15;
  const bottom = top - (errorCode == NO_ERROR_CODE ? 40 : 48);
  if (!isCanonical(top - 1) || !isCanonical(bottom)) raise(VECTOR_SS);
  if (!isCanonical(offset)) raiseGp(0);

  writeFrame(top - 8, level, segmentSelector(SS));
  writeFrame(top - 16, level, load<u64>(RSP));
  writeFrame(top - 24, level, readRflags() | addedFlags);
  writeFrame(top - 32, level, segmentSelector(CS));
  writeFrame(top - 40, level, load<u64>(RIP));
  if (errorCode != NO_ERROR_CODE) writeFrame(bottom, level, errorCode);
  markAccessed(target, code);
  if (faulted()) return;

  cacheDescriptor(CS, (target & ~SELECTOR_RPL) | level, code);
  if (level < cpl) makeUnusable(SS, level, level);
  store<u64>(RSP, bottom);
  store<u64>(RIP, offset);
  clearFlagsOnEntry(gate);
  updateMode();
}

/**
 * Enters a vector's handler, which will return to RIP, or raises a fault. `software` means INT n, INT3 or
 * INTO. `addedFlags` are set in the saved image of RFLAGS.
 */
export function enterHandler(vector: u32, errorCode: i32, software: bool, addedFlags: u32): void {
  store<u64>(SHADOW_RIP, u64.MAX_VALUE);
  store<u8>(HALTED, 0);
  if (longModeActive()) enterLongHandler(vector, errorCode, software, addedFlags);
  else if (load<u64>(CR0) & CR0_PE) enterProtectedHandler(vector, errorCode, software, addedFlags);
  else enterRealHandler(vector);
  if (!faulted() || software || !isIn(SELECTOR_FAULTS, faultVector)) return;
  clearFault();
  raise(faultVector, faultCode | ERROR_EXTERNAL);
}

/** Whether `second`, raised by the delivery of `first`, makes a double or a triple fault. */
function escalates(first: u32, second: u32): bool {
  if (first == VECTOR_PF || first == VECTOR_DF) return second == VECTOR_PF || isIn(CONTRIBUTORY, second);
  return isIn(CONTRIBUTORY, first) && isIn(CONTRIBUTORY, second);
}

function shutDown(vector: u32, code: u32, rip: u64, address: u64): void {
  store<u32>(FATAL_VECTOR, vector);
  store<u32>(FATAL_CODE, code);
  store<u64>(FATAL_RIP, rip);
  store<u64>(FATAL_ADDRESS, address);
  stopProcessor(EXIT_TRIPLE_FAULT);
}

/** Delivers the fault that was raised, and any that this raises in turn. RIP is that of the faulting instruction. */
export function deliverFault(): void {
  const firstVector = faultVector;
  const firstCode = faultCode;
  const firstRip = load<u64>(RIP);
  const firstAddress = faultAddress;
  // No exception came before the first one. NMI stands for that, because it never leads to a double fault.
  let previous = VECTOR_NMI;
  for (let depth: u32 = 0; faulted(); depth++) {
    clearFault();
    // The VMM may have an answer waiting for this instruction, so no interrupt comes first.
    if (faultVector == VECTOR_ABANDONED) return store<u64>(SHADOW_RIP, load<u64>(RIP));
    const newTaskRip = takeNewTaskRip();
    if (newTaskRip >= 0) store<u64>(RIP, newTaskRip);
    const parameter = faultVector == VECTOR_PF ? faultAddress : faultVector == VECTOR_DB ? load<u64>(DR6) : 0;
    if (interceptsException(faultVector, isIn(WITH_ERROR_CODE, faultVector) ? <i32>faultCode : NO_ERROR_CODE, parameter, false)) return;
    if (faultVector == VECTOR_PF) store<u64>(CR2, faultAddress);
    const doubled = escalates(previous, faultVector);
    if ((doubled && previous == VECTOR_DF) || depth == MAX_NESTING) return shutDown(firstVector, firstCode, firstRip, firstAddress);
    const vector = doubled ? VECTOR_DF : faultVector;
    const errorCode: i32 = doubled ? 0 : isIn(WITH_ERROR_CODE, vector) ? <i32>faultCode : NO_ERROR_CODE;
    // RF lets the instruction restart without hitting its breakpoint again. The fault of a breakpoint
    // leaves that to the debugger, so #DB, which has no error code, is raised with the flag in its place.
    enterHandler(vector, errorCode, false, vector == VECTOR_DB ? faultCode : RF);
    if (faulted()) keepEvent(EVENT_EXCEPTION, vector, errorCode);
    previous = vector;
  }
}

/** Call it only between two instructions. `type` is an `EVENT_*`. */
export function deliverEvent(type: u32, vector: u32, errorCode: i32): void {
  enterHandler(vector, errorCode, false, type == EVENT_EXCEPTION && vector != VECTOR_DB ? RF : 0);
  if (!faulted()) return;
  keepEvent(type, vector, errorCode);
  deliverFault();
}

export function deliverInterrupt(vector: u32): void {
  deliverEvent(EVENT_INTERRUPT, vector, NO_ERROR_CODE);
}

export function deliverNmi(): void {
  store<u8>(NMI_BLOCKED, 1);
  deliverEvent(EVENT_NMI, VECTOR_NMI, NO_ERROR_CODE);
}

/** Delivers #DB for these bits of DR6, if there are any. */
export function deliverDebugTraps(causes: u32): void {
  if (!causes) return;
  reportDebugCauses(causes);
  if (!interceptsException(VECTOR_DB, NO_ERROR_CODE, load<u64>(DR6), false)) deliverEvent(EVENT_EXCEPTION, VECTOR_DB, NO_ERROR_CODE);
  // The accesses that enter the handler are not watched.
  forgetTraps();
}

/** Switches to a task, and delivers the debug trap that its TSS may ask for. That trap's gate may switch tasks again. */
export function enterTask(selector: u32, reason: u32, errorCode: i32 = NO_ERROR_CODE, addedFlags: u32 = 0): void {
  if (switchTask(selector, reason, errorCode, addedFlags)) deliverDebugTraps(DR6_TASK_SWITCH);
}
