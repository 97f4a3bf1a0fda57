// Loads and stores of the data and stack segment registers, and the FS and GS bases.

import { RSP, SEGMENT_BASE } from "../../../src/abi/vp";
import { readLinear } from "../../mmu/access";
import { linearAddress } from "../../mmu/segment";
import { READ } from "../../mmu/tlb";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { effectiveAddress, moveStack, readFirst, readOperand, readStack, writeFirst, writeStack } from "../interpret/operands";
import { faulted, VECTOR_GP, VECTOR_SS } from "../state/fault";
import { systemFlags, VM } from "../state/flags";
import { codeSize, cpl, stackSize, updateMode, usesDescriptors } from "../state/mode";
import {
  ATTRIBUTE_PRESENT, FS, isCanonical, segmentAt, segmentAttributes, segmentBase, segmentLimit, segmentSelector, sizeMask, SS, writeRegister,
} from "../state/registers";
import { shadowNextInstruction } from "../state/slice";
import {
  cacheDescriptor, dplOf, isConforming, isNull, isPresent, isReadable, isWritable, makeUnusable, readDescriptor, REAL_MODE_DATA, reject,
  requirePresent, SELECTOR_RPL, setSegment,
} from "./descriptor";
import { CR4_FSGSBASE, cr4Has, defines, permits } from "./privilege";
import { holdDebugEvents } from "./watch";

const VIRTUAL_8086_SEGMENT: u32 = 0xf3;

/** In real mode the limit and the attributes stay, which is what "unreal mode" relies on. */
export function loadRealSegment(segment: u32, selector: u32): void {
  const base = <u64>(selector << 4);
  if (systemFlags() & VM) return setSegment(segment, selector, base, 0xffff, VIRTUAL_8086_SEGMENT);
  const attributes = segmentAttributes(segment);
  setSegment(segment, selector, base, segmentLimit(segment), attributes & ATTRIBUTE_PRESENT ? attributes : REAL_MODE_DATA);
}

/** Reads the descriptor of a stack for a privilege level. Raises `vector` if it is unfit, or #SS if absent. */
export function readStackDescriptor(selector: u32, level: u32, vector: u32): u64 {
  const descriptor = readDescriptor(selector, vector);
  if ((selector & SELECTOR_RPL) != level || dplOf(descriptor) != level || !isWritable(descriptor)) reject(vector, selector);
  if (!isPresent(descriptor)) reject(VECTOR_SS, selector);
  return descriptor;
}

/** Only 64-bit code outside ring 3 may have a null stack segment. */
export function loadStackSegment(selector: u32, level: u32, for64BitCode: bool, vector: u32): void {
  if (selector == level && level != 3 && for64BitCode) {
    if (!faulted()) makeUnusable(SS, selector, level);
    return;
  }
  cacheDescriptor(SS, selector, readStackDescriptor(selector, level, vector));
}

/** Whether the current privilege level may use a descriptor through this selector. */
export function isVisible(selector: u32, descriptor: u64): bool {
  return isConforming(descriptor) || dplOf(descriptor) >= max(cpl, selector & SELECTOR_RPL);
}

export function loadDataSegment(segment: u32, selector: u32, vector: u32): void {
  if (isNull(selector)) return setSegment(segment, selector, 0, segmentLimit(segment), 0);
  const descriptor = readDescriptor(selector, vector);
  if (!isReadable(descriptor) || !isVisible(selector, descriptor)) reject(vector, selector);
  if (requirePresent(selector, descriptor)) cacheDescriptor(segment, selector, descriptor);
}

/** Loads any segment register but CS, in any mode. Returns false if the instruction has faulted. */
function loadSegment(segment: u32, selector: u32): bool {
  if (faulted()) return false;
  if (!usesDescriptors()) loadRealSegment(segment, selector);
  else if (segment == SS) loadStackSegment(selector, cpl, codeSize == 8, VECTOR_GP);
  else loadDataSegment(segment, selector, VECTOR_GP);
  if (segment < FS) updateMode();
  return !faulted();
}

/** After a load of SS, interrupts and debug traps wait for one instruction, so that the guest can load the stack pointer too. */
function protectStackSwitch(segment: u32): void {
  if (segment != SS) return;
  shadowNextInstruction();
  holdDebugEvents();
}

function moveToSegment(i: Instruction): void {
  const segment = i.regField & 7;
  if (loadSegment(segment, <u32>readOperand(i, i.second, 2))) protectStackSwitch(segment);
}

function moveFromSegment(i: Instruction): void {
  writeFirst(i, segmentSelector(i.regField & 7));
}

@inline function segmentInOpcode(i: Instruction): u32 {
  return (<u32>i.opcode >> 3) & 7;
}

/** As on recent Intel processors, pushing a selector leaves the upper half of a 32-bit stack slot alone. */
function pushSegment(i: Instruction): void {
  writeStack(-(<i64>i.operandSize), i.operandSize == 8 ? 8 : 2, segmentSelector(segmentInOpcode(i)));
  moveStack(-(<i64>i.operandSize));
}

function popSegment(i: Instruction): void {
  const segment = segmentInOpcode(i);
  // The old stack segment decides how much of the pointer moves.
  const pointerSize = stackSize;
  if (!loadSegment(segment, <u32>readStack(0, 2))) return;
  writeRegister(RSP, pointerSize, load<u64>(RSP) + i.operandSize);
  protectStackSwitch(segment);
}

/** Reads `size` bytes at an offset into the memory operand. */
export function readOperandPart(i: Instruction, offset: u32, size: u32): u64 {
  const start = (effectiveAddress(i) + <u64>offset) & sizeMask(i.addressSize);
  return readLinear(linearAddress(i.segment, start, size, READ), size);
}

function loadFarPointer(i: Instruction): void {
  // LES is C4, LDS is C5, and LSS, LFS and LGS end in their segment's number.
  const segment: u32 = i.opcode >= 0xc4 ? (i.opcode & 1) * 3 : i.opcode & 7;
  const offset = readOperandPart(i, 0, i.size);
  if (loadSegment(segment, <u32>readOperandPart(i, i.size, 2))) writeFirst(i, offset);
}

function readBase(i: Instruction): void {
  if (defines(cr4Has(CR4_FSGSBASE))) writeFirst(i, segmentBase(FS + (i.regField & 1)));
}

function writeBase(i: Instruction): void {
  const base = readFirst(i);
  if (!defines(cr4Has(CR4_FSGSBASE)) || !permits(isCanonical(base))) return;
  store<u64>(segmentAt(FS + (i.regField & 1)), base, SEGMENT_BASE);
}

export function defineSegmentForms(): void {
  for (let segment = 0; segment < 6; segment++) {
    const digit = segment.toString();
    form("8C /" + digit, "mov", "Mw Sw", moveFromSegment, "system");
    form("8C /" + digit, "mov", "Rv Sw", moveFromSegment, "system");
    if (segment != 1) form("8E /" + digit, "mov", "Sw Ew", moveToSegment, "system");
  }
  form("06", "push", "(ES)", pushSegment, "i64 system");
  form("0E", "push", "(CS)", pushSegment, "i64 system");
  form("16", "push", "(SS)", pushSegment, "i64 system");
  form("1E", "push", "(DS)", pushSegment, "i64 system");
  form("0F A0", "push", "(FS)", pushSegment, "d64 system");
  form("0F A8", "push", "(GS)", pushSegment, "d64 system");
  form("07", "pop", "(ES)", popSegment, "i64 system");
  form("17", "pop", "(SS)", popSegment, "i64 system");
  form("1F", "pop", "(DS)", popSegment, "i64 system");
  form("0F A1", "pop", "(FS)", popSegment, "d64 system");
  form("0F A9", "pop", "(GS)", popSegment, "d64 system");
  form("C4", "les", "Gv Mp", loadFarPointer, "i64 system");
  form("C5", "lds", "Gv Mp", loadFarPointer, "i64 system");
  form("0F B2", "lss", "Gv Mp", loadFarPointer, "system");
  form("0F B4", "lfs", "Gv Mp", loadFarPointer, "system");
  form("0F B5", "lgs", "Gv Mp", loadFarPointer, "system");
  form("F3 0F AE /0", "rdfsbase", "Ry", readBase, "o64 system");
  form("F3 0F AE /1", "rdgsbase", "Ry", readBase, "o64 system");
  form("F3 0F AE /2", "wrfsbase", "Ry", writeBase, "o64 system");
  form("F3 0F AE /3", "wrgsbase", "Ry", writeBase, "o64 system");
}
