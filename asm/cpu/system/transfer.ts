// What far calls, returns and interrupts have in common. They change several registers between steps
// that can fault, so they run between `beginTransfer` and `endTransfer`, which undoes a failed one.

import { RIP, RSP, SEGMENT_SIZE, SEGMENTS, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { readSystem } from "../../mmu/access";
import { checkTarget, push, readStack } from "../interpret/operands";
import { clearFault, faulted, faultVector, VECTOR_GP, VECTOR_SS, VECTOR_TS } from "../state/fault";
import { systemFlags } from "../state/flags";
import { cpl, stackSize, updateMode } from "../state/mode";
import {
  ATTRIBUTE_BIG, ATTRIBUTE_CODE, ATTRIBUTE_DOWN_CONFORMING, ATTRIBUTE_PRESENT, CS, DS, ES, FS, GS, segmentAt, segmentAttributes,
  segmentSelector, SS, TR, writeRegister,
} from "../state/registers";
import {
  cacheDescriptor, dplOf, entryPoint, is64BitCode, isCode, isConforming, isRunnableCode, makeUnusable, readDescriptor, reject,
  requirePresent, SELECTOR_RPL, tableAddress, tableHolds, TYPE_WIDE,
} from "./descriptor";
import { loadRealSegment, loadStackSegment } from "./segments";

const SAVED_SIZE: u32 = 6 * SEGMENT_SIZE;
const SAVED_SEGMENTS = memory.data(SAVED_SIZE, 16);
let savedRip: u64 = 0;
let savedRsp: u64 = 0;
let savedFlags: u32 = 0;

@inline function copySegments(to: usize, from: usize): void {
  for (let at: usize = 0; at < SAVED_SIZE; at += SEGMENT_SIZE) v128.store(to + at, v128.load(from + at));
}

export function beginTransfer(): void {
  copySegments(SAVED_SEGMENTS, SEGMENTS);
  savedRip = load<u64>(RIP);
  savedRsp = load<u64>(RSP);
  savedFlags = systemFlags();
}

export function endTransfer(): void {
  if (faulted()) {
    copySegments(SEGMENTS, SAVED_SEGMENTS);
    store<u64>(RIP, savedRip);
    store<u64>(RSP, savedRsp);
    store<u32>(SYSTEM_FLAGS, savedFlags);
  }
  updateMode();
}

export function enterCode(selector: u32, code: u64, level: u32, offset: u64): void {
  store<u64>(RIP, entryPoint(code, offset));
  cacheDescriptor(CS, (selector & ~SELECTOR_RPL) | level, code);
}

export function enterRealCode(selector: u32, offset: u64): void {
  loadRealSegment(CS, selector);
  if (checkTarget(offset)) store<u64>(RIP, offset);
}

/** Reads the code segment that a call, interrupt or trap gate leads to. */
export function readGateTarget(selector: u32, needs64BitCode: bool): u64 {
  const code = readDescriptor(selector, VECTOR_GP);
  if (!isCode(code) || dplOf(code) > cpl || (needs64BitCode && !is64BitCode(code))) reject(VECTOR_GP, selector);
  requirePresent(selector, code);
  return code;
}

/** The privilege level at which a gate's target runs. */
@inline export function levelOf(code: u64): u32 {
  return isConforming(code) ? cpl : dplOf(code);
}

/** Raises #TS if the current TSS is too short. */
export function readTss(offset: u32, size: u32): u64 {
  if (tableHolds(segmentAt(TR), offset, size)) return readSystem(tableAddress(segmentAt(TR), offset), size);
  reject(VECTOR_TS, segmentSelector(TR));
  return 0;
}

/** Reads a stack pointer from a 64-bit TSS. */
@inline export function longStackPointer(level: u32): u64 {
  return readTss(4 + level * 8, 8);
}

/** Outside long mode, moves to the stack that the TSS gives for an inner level, and so to that level. */
export function enterInnerStack(level: u32): void {
  const size: u32 = segmentAttributes(TR) & TYPE_WIDE ? 4 : 2;
  const pointer = readTss(size + level * size * 2, size);
  loadStackSegment(<u32>readTss((level + 1) * size * 2, 2), level, false, VECTOR_TS);
  updateMode();
  writeRegister(RSP, stackSize, pointer);
}

/** As `push`, but the #SS of an overflow names the segment, which the transfer has only just loaded. */
export function pushInner(size: u32, value: u64): void {
  if (faulted()) return;
  push(size, value);
  if (!faulted() || faultVector != VECTOR_SS) return;
  clearFault();
  reject(VECTOR_SS, segmentSelector(SS));
}

/** An outer level must not inherit a data segment that it could not load. */
@inline function dropIfPrivileged(segment: u32, level: u32): void {
  const attributes = segmentAttributes(segment);
  const conforming = ATTRIBUTE_CODE | ATTRIBUTE_DOWN_CONFORMING;
  const usable = (attributes & ATTRIBUTE_PRESENT) != 0;
  if (!usable || (((attributes >> 5) & 3) < level && (attributes & conforming) != conforming)) makeUnusable(segment, 0);
}

/**
 * The protected-mode part of RETF and IRET, which have read `popped` bytes. The outer stack follows
 * those and `released` bytes of parameters, if the level changes or if it is `alwaysSaved`.
 */
export function returnTo(selector: u32, offset: u64, size: u32, popped: u32, released: u32, alwaysSaved: bool): void {
  const level = selector & SELECTOR_RPL;
  const code = readDescriptor(selector, VECTOR_GP);
  const levelFits = isConforming(code) ? dplOf(code) <= level : dplOf(code) == level;
  if (!isRunnableCode(code) || level < cpl || !levelFits) reject(VECTOR_GP, selector);
  if (!requirePresent(selector, code)) return;

  const outward = level > cpl;
  if (outward || alwaysSaved) {
    const pointer = readStack(popped + released, size);
    loadStackSegment(<u32>readStack(popped + released + size, size) & 0xffff, level, is64BitCode(code), VECTOR_GP);
    const narrow = !is64BitCode(code) && !(segmentAttributes(SS) & ATTRIBUTE_BIG);
    writeRegister(RSP, narrow ? 2 : 8, pointer + <u64>released);
  } else {
    writeRegister(RSP, stackSize, load<u64>(RSP) + <u64>(popped + released));
  }
  enterCode(selector, code, level, offset);
  if (!outward) return;
  dropIfPrivileged(ES, level);
  dropIfPrivileged(DS, level);
  dropIfPrivileged(FS, level);
  dropIfPrivileged(GS, level);
}
