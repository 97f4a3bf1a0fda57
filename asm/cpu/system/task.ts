// Hardware task switches, between 16- and 32-bit TSSs. Long mode has none.

import { CR0, GPR, RIP } from "../../../src/abi/vp";
import { readSystem, writeSystem } from "../../mmu/access";
import { checkTarget, push } from "../interpret/operands";
import { faulted, VECTOR_GP, VECTOR_TS } from "../state/fault";
import { NT, readRflags, VM, writeRflags } from "../state/flags";
import { updateMode } from "../state/mode";
import { CR0_PG, CR0_TS, CS, DS, GS, LDTR, segmentAt, segmentAttributes, segmentSelector, SS, TR } from "../state/registers";
import { endSlice } from "../state/slice";
import { setPageTableRoot } from "./control";
import {
  attributesOf, baseOf, cacheDescriptor, descriptorAddress, dplOf, isCode, isConforming, limitOf, makeUnusable, readDescriptor, reject,
  requirePresent, SELECTOR_RPL, setSegment, tableAddress, TYPE_BUSY, TYPE_TSS, TYPE_WIDE, typeOf, writeDescriptorType,
} from "./descriptor";
import { DEFINED_FLAGS } from "./rflags";
import { loadDataSegment, loadRealSegment, loadStackSegment } from "./segments";
import { loadLdt, readGlobalDescriptor } from "./tables";
import { enterTaskDebugging } from "./watch";

export const NO_ERROR_CODE: i32 = -1;

/** The RIP of the pending fault, if the fault came after a task switch and so is not at the instruction. Otherwise -1. */
let newTaskRip: i64 = -1;

/** Returns `newTaskRip`, and forgets it. */
@inline export function takeNewTaskRip(): i64 {
  const rip = newTaskRip;
  newTaskRip = -1;
  return rip;
}

// The reasons for a task switch. An interrupt counts as a call.
export const BY_JUMP: u32 = 0;
export const BY_CALL: u32 = 1;
export const BY_RETURN: u32 = 2;

// Both kinds of TSS hold the same run of fields, of two or of four bytes each. The LDT follows the segments.
const FIELD_IP: u32 = 0;
const FIELD_FLAGS: u32 = 1;
const FIELD_REGISTERS: u32 = 2;
const FIELD_SEGMENTS: u32 = 10;
const MAX_FIELDS: u32 = 17;
const TSS_CR3: u64 = 0x1c;
const TSS_TRAP: u64 = 0x64;

const INCOMING = memory.data(MAX_FIELDS * 4, 4);

@inline function fieldSize(attributes: u32): u32 {
  return attributes & TYPE_WIDE ? 4 : 2;
}

@inline function fieldOffset(field: u32, size: u32): u32 {
  return (size == 4 ? 0x20 : 0x0e) + field * size;
}

@inline function segmentCount(size: u32): u32 {
  return (size == 4 ? GS : DS) + 1;
}

@inline function incoming(field: u32): u32 {
  return load<u32>(INCOMING + field * 4);
}

function saveField(field: u32, length: u32, value: u64): void {
  writeSystem(tableAddress(segmentAt(TR), fieldOffset(field, fieldSize(segmentAttributes(TR)))), length, value);
}

function saveOutgoing(flags: u32): void {
  const size = fieldSize(segmentAttributes(TR));
  saveField(FIELD_IP, size, load<u64>(RIP));
  saveField(FIELD_FLAGS, size, flags);
  for (let index: u32 = 0; index < 8; index++) saveField(FIELD_REGISTERS + index, size, load<u64>(GPR + index * 8));
  for (let segment: u32 = 0; segment < segmentCount(size); segment++) {
    saveField(FIELD_SEGMENTS + segment, 2, segmentSelector(segment));
  }
}

function readIncoming(base: u64, size: u32): void {
  for (let field: u32 = 0; field <= FIELD_SEGMENTS + segmentCount(size); field++) {
    const value = readSystem(base + <u64>fieldOffset(field, size), field < FIELD_SEGMENTS ? size : 2);
    store<u32>(INCOMING + field * 4, <u32>value);
  }
}

function loadTaskCode(selector: u32): void {
  const level = selector & SELECTOR_RPL;
  const code = readDescriptor(selector, VECTOR_TS);
  if (!isCode(code) || (isConforming(code) ? dplOf(code) > level : dplOf(code) != level)) reject(VECTOR_TS, selector);
  if (requirePresent(selector, code)) cacheDescriptor(CS, selector, code);
}

/** Every selector is loaded before any is checked, so that a handler finds them all in the TSS. */
function loadIncomingSegments(size: u32): void {
  const virtual8086 = (incoming(FIELD_FLAGS) & VM) != 0;
  const level = incoming(FIELD_SEGMENTS + CS) & SELECTOR_RPL;
  for (let segment: u32 = 0; segment <= GS; segment++) {
    const selector = segment < segmentCount(size) ? incoming(FIELD_SEGMENTS + segment) : 0;
    if (virtual8086) loadRealSegment(segment, selector);
    else makeUnusable(segment, selector, level);
  }
  updateMode();
  const ldt = incoming(FIELD_SEGMENTS + segmentCount(size));
  makeUnusable(LDTR, ldt);
  loadLdt(ldt, VECTOR_TS, VECTOR_TS);
  if (virtual8086) return;
  loadStackSegment(segmentSelector(SS), level, false, VECTOR_TS);
  loadTaskCode(segmentSelector(CS));
  for (let segment: u32 = 0; segment <= GS && !faulted(); segment++) {
    if (segment != CS && segment != SS) loadDataSegment(segment, segmentSelector(segment), VECTOR_TS);
  }
  updateMode();
}

function loadIncoming(size: u32, nested: bool): void {
  store<u64>(RIP, incoming(FIELD_IP));
  writeRflags((incoming(FIELD_FLAGS) & DEFINED_FLAGS) | (nested ? NT : 0));
  for (let index: u32 = 0; index < 8; index++) {
    store<u64>(GPR + index * 8, incoming(FIELD_REGISTERS + index) | (size == 2 ? <u32>0xffff_0000 : 0));
  }
  loadIncomingSegments(size);
}

/**
 * Returns whether the new task's TSS asks for a debug trap, which `enterTask` in deliver.ts then delivers.
 * `addedFlags` are set in the image of EFLAGS that the outgoing task's TSS gets.
 */
export function switchTask(selector: u32, reason: u32, errorCode: i32, addedFlags: u32): bool {
  const returning = reason == BY_RETURN;
  const vector = returning ? VECTOR_TS : VECTOR_GP;
  const descriptor = readGlobalDescriptor(selector, vector);
  if ((typeOf(descriptor) | TYPE_WIDE) != (returning ? TYPE_TSS | TYPE_BUSY : TYPE_TSS)) reject(vector, selector);
  if (!requirePresent(selector, descriptor)) return false;
  const attributes = attributesOf(descriptor) | TYPE_BUSY;
  const size = fieldSize(attributes);
  if (limitOf(descriptor) < (size == 4 ? 0x67 : 0x2b)) {
    reject(VECTOR_TS, selector);
    return false;
  }

  const base = baseOf(descriptor);
  const outgoing = segmentSelector(TR);
  const flags = <u32>readRflags() | addedFlags;
  saveOutgoing(returning ? flags & ~NT : flags);
  readIncoming(base, size);
  const root = size == 4 ? readSystem(base + TSS_CR3, 4) : 0;
  const traps = size == 4 && (readSystem(base + TSS_TRAP, 1) & 1) != 0;
  if (reason == BY_CALL) writeSystem(base, 2, outgoing);
  else writeDescriptorType(outgoing, <u32>readSystem(descriptorAddress(outgoing, 5), 1) & ~TYPE_BUSY);
  if (!returning) writeDescriptorType(selector, attributes);
  if (faulted()) return false;

  setSegment(TR, selector, base, limitOf(descriptor), attributes);
  store<u64>(CR0, load<u64>(CR0) | CR0_TS);
  if (size == 4 && load<u64>(CR0) & CR0_PG) setPageTableRoot(root);
  loadIncoming(size, reason == BY_CALL);
  if (errorCode != NO_ERROR_CODE) push(size, errorCode);
  if (!checkTarget(load<u64>(RIP))) newTaskRip = load<i64>(RIP);
  enterTaskDebugging();
  endSlice();
  return traps && !faulted();
}
