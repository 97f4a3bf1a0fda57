// The descriptor table registers, and the instructions that ask about descriptors.

import { GDTR, IDTR, SEGMENT_BASE, SEGMENT_LIMIT } from "../../../src/abi/vp";
import { serialise } from "../../code/drop";
import { readSystem, writeBytes } from "../../mmu/access";
import { WRITE } from "../../mmu/tlb";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { operandAddress, readFirst, readOperand, readSecond, writeFirst } from "../interpret/operands";
import { faulted, VECTOR_GP, VECTOR_NP } from "../state/fault";
import { arithmeticFlags, setArithmeticFlags, ZF } from "../state/flags";
import { codeSize, longModeActive } from "../state/mode";
import { isCanonical, LDTR, segmentSelector, TR } from "../state/registers";
import {
  attributesOf, baseOf, descriptorAddress, descriptorExists, isNull, isPresent, isReadable, isWritable, limitOf, makeUnusable,
  readDescriptor, reject, requirePresent, SELECTOR_LOCAL, SELECTOR_RPL, setSegment, TYPE_BUSY, TYPE_LDT, TYPE_TSS, TYPE_TSS_16, typeOf,
  widenAddress, writeDescriptorType,
} from "./descriptor";
import { permits, requireKernel, requireProtectedMode, requireUmipAllows } from "./privilege";
import { isVisible, readOperandPart } from "./segments";

const PSEUDO_DESCRIPTOR = memory.data(16, 8);

// Sets of descriptor types, a bit for each. The upper half is code and data.
const TYPES_WITH_LIMIT: u32 = 0xffff_0a0e;
const TYPES_WITH_RIGHTS: u32 = 0xffff_1a3e;
const LONG_MODE_TYPES: u32 = 0xffff_da04;

@inline function tableRegister(i: Instruction): usize {
  return i.regField & 1 ? IDTR : GDTR;
}

function loadTable(i: Instruction): void {
  if (!requireKernel()) return;
  serialise();
  const limit = <u32>readOperandPart(i, 0, 2);
  const base = readOperandPart(i, 2, codeSize == 8 ? 8 : 4);
  if (faulted() || !permits(isCanonical(base))) return;
  store<u64>(tableRegister(i), i.operandSize == 2 ? base & 0xff_ffff : base, SEGMENT_BASE);
  store<u32>(tableRegister(i), limit, SEGMENT_LIMIT);
}

function storeTable(i: Instruction): void {
  if (!requireUmipAllows()) return;
  const length: u32 = codeSize == 8 ? 10 : 6;
  store<u16>(PSEUDO_DESCRIPTOR, load<u16>(tableRegister(i), SEGMENT_LIMIT));
  store<u64>(PSEUDO_DESCRIPTOR, load<u64>(tableRegister(i), SEGMENT_BASE), 2);
  writeBytes(operandAddress(i, length, WRITE), PSEUDO_DESCRIPTOR, length);
}

/** Reads a descriptor that only the GDT may hold. */
export function readGlobalDescriptor(selector: u32, vector: u32): u64 {
  if (selector & SELECTOR_LOCAL) reject(vector, selector);
  return readDescriptor(selector, vector);
}

function systemSegmentBase(selector: u32, descriptor: u64): u64 {
  const base = widenAddress(selector, baseOf(descriptor));
  if (!isCanonical(base)) reject(VECTOR_GP, selector);
  return base;
}

/** Raises `vector` for a selector that names no LDT, and `absentVector` for one that is not present. */
export function loadLdt(selector: u32, vector: u32, absentVector: u32): void {
  if (isNull(selector)) return makeUnusable(LDTR, selector);
  const descriptor = readGlobalDescriptor(selector, vector);
  if (typeOf(descriptor) != TYPE_LDT) reject(vector, selector);
  if (!isPresent(descriptor)) reject(absentVector, selector);
  const base = systemSegmentBase(selector, descriptor);
  if (!faulted()) setSegment(LDTR, selector, base, limitOf(descriptor), attributesOf(descriptor));
}

function lldt(i: Instruction): void {
  if (!requireProtectedMode() || !requireKernel()) return;
  serialise();
  const selector = <u32>readFirst(i);
  if (!faulted()) loadLdt(selector, VECTOR_GP, VECTOR_NP);
}

function ltr(i: Instruction): void {
  if (!requireProtectedMode() || !requireKernel()) return;
  serialise();
  const selector = <u32>readFirst(i);
  const descriptor = readGlobalDescriptor(selector, VECTOR_GP);
  const type = typeOf(descriptor);
  if (type != TYPE_TSS && (type != TYPE_TSS_16 || longModeActive())) reject(VECTOR_GP, selector);
  if (!requirePresent(selector, descriptor)) return;
  const base = systemSegmentBase(selector, descriptor);
  const attributes = attributesOf(descriptor) | TYPE_BUSY;
  writeDescriptorType(selector, attributes);
  if (!faulted()) setSegment(TR, selector, base, limitOf(descriptor), attributes);
}

function storeSystemSelector(i: Instruction): void {
  if (requireProtectedMode() && requireUmipAllows()) writeFirst(i, segmentSelector(LDTR + (i.regField & 1)));
}

function setZero(value: bool): void {
  if (!faulted()) setArithmeticFlags((arithmeticFlags() & ~ZF) | (value ? ZF : 0));
}

/** Returns the descriptor that an operand selects. If the guest may not see it, returns zero, which has no valid type. */
function probeDescriptor(i: Instruction, location: usize): u64 {
  if (!requireProtectedMode()) return 0;
  const selector = <u32>readOperand(i, location, 2);
  if (faulted() || !descriptorExists(selector, 8)) return 0;
  const descriptor = readSystem(descriptorAddress(selector), 8);
  return isVisible(selector, descriptor) ? descriptor : 0;
}

function hasTypeIn(descriptor: u64, types: u32): bool {
  return (((longModeActive() ? types & LONG_MODE_TYPES : types) >> typeOf(descriptor)) & 1) != 0;
}

function lar(i: Instruction): void {
  const descriptor = probeDescriptor(i, i.second);
  const valid = hasTypeIn(descriptor, TYPES_WITH_RIGHTS);
  if (valid) writeFirst(i, (descriptor >> 32) & 0xff_ff00);
  setZero(valid);
}

function lsl(i: Instruction): void {
  const descriptor = probeDescriptor(i, i.second);
  const valid = hasTypeIn(descriptor, TYPES_WITH_LIMIT);
  if (valid) writeFirst(i, limitOf(descriptor));
  setZero(valid);
}

function verr(i: Instruction): void {
  setZero(isReadable(probeDescriptor(i, i.first)));
}

function verw(i: Instruction): void {
  setZero(isWritable(probeDescriptor(i, i.first)));
}

function arpl(i: Instruction): void {
  if (!requireProtectedMode()) return;
  const selector = <u32>readFirst(i);
  const level = <u32>readSecond(i) & SELECTOR_RPL;
  const adjusts = (selector & SELECTOR_RPL) < level;
  if (adjusts) writeFirst(i, (selector & ~SELECTOR_RPL) | level);
  setZero(adjusts);
}

export function defineTableForms(): void {
  form("0F 00 /0", "sldt", "Mw", storeSystemSelector, "system");
  form("0F 00 /0", "sldt", "Rv", storeSystemSelector, "system");
  form("0F 00 /1", "str", "Mw", storeSystemSelector, "system");
  form("0F 00 /1", "str", "Rv", storeSystemSelector, "system");
  form("0F 00 /2", "lldt", "Ew", lldt, "system");
  form("0F 00 /3", "ltr", "Ew", ltr, "system");
  form("0F 00 /4", "verr", "Ew", verr, "system");
  form("0F 00 /5", "verw", "Ew", verw, "system");
  form("0F 01 /0", "sgdt", "M", storeTable, "f64 system");
  form("0F 01 /1", "sidt", "M", storeTable, "f64 system");
  form("0F 01 /2", "lgdt", "M", loadTable, "f64 system");
  form("0F 01 /3", "lidt", "M", loadTable, "f64 system");
  form("0F 02", "lar", "Gv Ew", lar, "system");
  form("0F 03", "lsl", "Gv Ew", lsl, "system");
  form("63", "arpl", "Ew Gw", arpl, "i64 system");
}
