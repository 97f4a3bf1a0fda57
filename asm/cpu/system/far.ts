// Far jumps, calls and returns, and call gates.

import { RIP, RSP } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { moveStack, push, readStack } from "../interpret/operands";
import { faulted, VECTOR_GP } from "../state/fault";
import { cpl, longModeActive, updateMode, usesDescriptors } from "../state/mode";
import { CS, segmentSelector, SS } from "../state/registers";
import { enterTask } from "./deliver";
import {
  ATTRIBUTE_ORDINARY, cacheDescriptor, dplOf, gateOffset, gateSelector, isConforming, isRunnableCode, makeUnusable, readDescriptor, reject,
  requirePresent, SELECTOR_RPL, TYPE_CALL_GATE, TYPE_CALL_GATE_16, TYPE_TASK_GATE, TYPE_TSS, TYPE_WIDE, typeOf, widenAddress,
} from "./descriptor";
import { readOperandPart } from "./segments";
import { BY_CALL, BY_JUMP } from "./task";
import {
  beginTransfer, endTransfer, enterCode, enterInnerStack, enterRealCode, levelOf, longStackPointer, pushInner, readGateTarget, returnTo,
} from "./transfer";

const MAX_PARAMETERS: u32 = 31;
const PARAMETERS = memory.data(MAX_PARAMETERS * 4, 4);

function pushReturnAddress(size: u32): void {
  push(size, segmentSelector(CS));
  push(size, load<u64>(RIP));
}

function goDirectly(selector: u32, code: u64, offset: u64, size: u32, isCall: bool): void {
  const levelFits = isConforming(code) ? dplOf(code) <= cpl : dplOf(code) == cpl && (selector & SELECTOR_RPL) <= cpl;
  if (!isRunnableCode(code) || !levelFits) reject(VECTOR_GP, selector);
  if (!requirePresent(selector, code)) return;
  if (isCall) pushReturnAddress(size);
  enterCode(selector, code, cpl, offset);
}

/** Moves to the inner level's stack, and copies the caller's stack pointer and the gate's parameters there. */
function callInward(gate: u64, level: u32): void {
  const size: u32 = typeOf(gate) & TYPE_WIDE ? 4 : 2;
  const count = <u32>(gate >> 32) & MAX_PARAMETERS;
  const stack = segmentSelector(SS);
  const pointer = load<u64>(RSP);
  for (let index: u32 = 0; index < count; index++) store<u32>(PARAMETERS + index * 4, <u32>readStack(index * size, size));
  enterInnerStack(level);
  pushInner(size, stack);
  pushInner(size, pointer);
  for (let index = count; index > 0; index--) pushInner(size, load<u32>(PARAMETERS + (index - 1) * 4));
  pushInner(size, segmentSelector(CS));
  pushInner(size, load<u64>(RIP));
}

/** The frame is 64-bit, even if the caller is not. */
function callLongGate(target: u32, code: u64, level: u32): void {
  const caller = segmentSelector(CS);
  const stack = segmentSelector(SS);
  const pointer = load<u64>(RSP);
  const inward = level < cpl;
  if (inward) {
    store<u64>(RSP, longStackPointer(level));
    makeUnusable(SS, level, level);
  }
  cacheDescriptor(CS, target, code);
  updateMode();
  if (inward) {
    push(8, stack);
    push(8, pointer);
  }
  push(8, caller);
  push(8, load<u64>(RIP));
}

function goThroughCallGate(selector: u32, gate: u64, isCall: bool): void {
  const offset = widenAddress(selector, gateOffset(gate));
  const target = gateSelector(gate);
  const code = readGateTarget(target, longModeActive());
  const level = levelOf(code);
  if (!isCall && level != cpl) reject(VECTOR_GP, target);
  if (faulted()) return;
  if (isCall) {
    if (longModeActive()) callLongGate(target, code, level);
    else if (level < cpl) callInward(gate, level);
    else pushReturnAddress(typeOf(gate) & TYPE_WIDE ? 4 : 2);
  }
  enterCode(target, code, level, offset);
}

function goThroughSystemDescriptor(selector: u32, descriptor: u64, isCall: bool): void {
  const type = typeOf(descriptor);
  const isCallGate = type == TYPE_CALL_GATE || (type == TYPE_CALL_GATE_16 && !longModeActive());
  const isTask = (type == TYPE_TASK_GATE || (type | TYPE_WIDE) == TYPE_TSS) && !longModeActive();
  if (!(isCallGate || isTask) || dplOf(descriptor) < max(cpl, selector & SELECTOR_RPL)) reject(VECTOR_GP, selector);
  if (!requirePresent(selector, descriptor)) return;
  if (isTask) return enterTask(type == TYPE_TASK_GATE ? gateSelector(descriptor) : selector, isCall ? BY_CALL : BY_JUMP);
  beginTransfer();
  goThroughCallGate(selector, descriptor, isCall);
  endTransfer();
}

function goFar(selector: u32, offset: u64, size: u32, isCall: bool): void {
  if (faulted()) return;
  if (usesDescriptors()) {
    const descriptor = readDescriptor(selector, VECTOR_GP);
    if (!(typeOf(descriptor) & ATTRIBUTE_ORDINARY)) return goThroughSystemDescriptor(selector, descriptor, isCall);
    beginTransfer();
    goDirectly(selector, descriptor, offset, size, isCall);
  } else {
    beginTransfer();
    if (isCall) pushReturnAddress(size);
    enterRealCode(selector, offset);
  }
  endTransfer();
}

function farImmediate(i: Instruction): void {
  goFar(<u32>i.displacement, i.immediate, i.operandSize, i.opcode == 0x9a);
}

function farIndirect(i: Instruction): void {
  const size = i.operandSize;
  const offset = readOperandPart(i, 0, size);
  goFar(<u32>readOperandPart(i, size, 2), offset, size, (i.regField & 7) == 3);
}

function farReturn(i: Instruction): void {
  const size = <u32>i.operandSize;
  const released = <u32>i.immediate;
  const offset = readStack(0, size);
  const selector = <u32>readStack(size, size) & 0xffff;
  if (faulted()) return;
  beginTransfer();
  if (usesDescriptors()) {
    returnTo(selector, offset, size, size * 2, released, false);
  } else {
    moveStack(size * 2 + released);
    enterRealCode(selector, offset);
  }
  endTransfer();
}

export function defineFarForms(): void {
  form("9A", "callf", "Fp", farImmediate, "i64 ends system");
  form("EA", "jmpf", "Fp", farImmediate, "i64 ends system");
  form("FF /3", "callf", "Mp", farIndirect, "ends system");
  form("FF /5", "jmpf", "Mp", farIndirect, "ends system");
  form("CA", "retf", "Iw", farReturn, "ends system");
  form("CB", "retf", "", farReturn, "ends system");
}
