// FXSAVE and XSAVE, their inverses, and XCR0. The only components are the x87's and SSE's.

import {
  CR0, MXCSR, RAX, RCX, VECTOR_SHIFT, X87_CONTROL, X87_LAST_IP, X87_LAST_OPCODE, X87_LAST_OPERAND, X87_REGISTERS, X87_STATUS, X87_TAGS,
  XCR0, XMM,
} from "../../../src/abi/vp";
import { probeWrite, readBytes, writeBytes } from "../../mmu/access";
import { lookUp, READ, WRITE } from "../../mmu/tlb";
import { Instruction, REX_W } from "../decode/instruction";
import { form } from "../decode/table";
import { operandAddress } from "../interpret/operands";
import { faulted, raise, VECTOR_NM } from "../state/fault";
import { activeTlb, codeSize, setMxcsr } from "../state/mode";
import { CR0_EM, CR0_TS, sizeMask } from "../state/registers";
import { MXCSR_MASK } from "../vector/floats";
import { loadControlAndStatus } from "../x87/status";
import { readEdxEax, writeEdxEax } from "./msrs";
import { CR4_OSXSAVE, cr4Has, defines, permits, requireKernel } from "./privilege";

const X87: u32 = 1;
const SSE: u32 = 2;
export const SUPPORTED_COMPONENTS: u32 = X87 | SSE;

// The layout of the area.
const AREA_CONTROL: u32 = 0;
const AREA_STATUS: u32 = 2;
const AREA_TAGS: u32 = 4;
const AREA_OPCODE: u32 = 6;
const AREA_IP: u32 = 8;
const AREA_OPERAND: u32 = 16;
const AREA_MXCSR: u32 = 24;
const AREA_MXCSR_MASK: u32 = 28;
const AREA_STACK: u32 = 32;
const AREA_XMM: u32 = 160;
const FXSAVE_SIZE: u32 = 512;
/** The header: the components that are saved, then 16 bytes that must be zero in the standard format. */
const AREA_COMPONENTS: u32 = 512;
export const XSAVE_SIZE: u32 = 576;

const INITIAL_CONTROL: u32 = 0x37f;
const INITIAL_MXCSR: u32 = 0x1f80;

/** Holds a copy of the guest's area when that is not one piece of host memory in the TLB. */
const BUFFER = memory.data(XSAVE_SIZE, 16);
const ZEROS = memory.data(FXSAVE_SIZE, 16);
let areaAddress: u64 = 0;

/** The area holds the registers in the order of the stack. */
@inline function stackRegister(index: u32): usize {
  return X87_REGISTERS + ((((<u32>load<u16>(X87_STATUS) >> 11) + index) & 7) << 4);
}

/** Without REX.W, the last pointers have 32 bits and a selector, which is always zero here. */
@inline function pointerMask(i: Instruction): u64 {
  return sizeMask(i.prefixes & REX_W ? 8 : 4);
}

function saveX87(area: usize, pointers: u64): void {
  store<u16>(area, load<u16>(X87_CONTROL), AREA_CONTROL);
  store<u16>(area, load<u16>(X87_STATUS), AREA_STATUS);
  store<u16>(area, load<u8>(X87_TAGS), AREA_TAGS);
  store<u16>(area, load<u16>(X87_LAST_OPCODE), AREA_OPCODE);
  store<u64>(area, load<u64>(X87_LAST_IP) & pointers, AREA_IP);
  store<u64>(area, load<u64>(X87_LAST_OPERAND) & pointers, AREA_OPERAND);
  for (let index: u32 = 0; index < 8; index++) v128.store(area + (index << 4), v128.load(stackRegister(index)), AREA_STACK);
}

function restoreX87(area: usize, pointers: u64): void {
  loadControlAndStatus(load<u16>(area, AREA_CONTROL), load<u16>(area, AREA_STATUS));
  store<u8>(X87_TAGS, load<u8>(area, AREA_TAGS));
  store<u16>(X87_LAST_OPCODE, load<u16>(area, AREA_OPCODE) & 0x7ff);
  store<u64>(X87_LAST_IP, load<u64>(area, AREA_IP) & pointers);
  store<u64>(X87_LAST_OPERAND, load<u64>(area, AREA_OPERAND) & pointers);
  for (let index: u32 = 0; index < 8; index++) {
    v128.store(stackRegister(index), v128.and(v128.load(area + (index << 4), AREA_STACK), i64x2(-1, 0xffff)));
  }
}

function initializeX87(): void {
  restoreX87(ZEROS, 0);
  store<u16>(X87_CONTROL, INITIAL_CONTROL);
}

/** How many XMM registers an area holds. Outside 64-bit mode there are only eight. */
@inline function xmmCount(): u32 {
  return codeSize == 8 ? 16 : 8;
}

function restoreXmm(from: usize): void {
  for (let index: u32 = 0, end = xmmCount(); index < end; index++) v128.store(index << VECTOR_SHIFT, v128.load(from + (index << 4)), XMM);
}

function saveSse(area: usize): void {
  store<u32>(area, load<u32>(MXCSR), AREA_MXCSR);
  store<u32>(area, MXCSR_MASK, AREA_MXCSR_MASK);
  for (let index: u32 = 0, end = xmmCount(); index < end; index++) {
    v128.store(area + (index << 4), v128.load(index << VECTOR_SHIFT, XMM), AREA_XMM);
  }
}

/** Raises #GP, and returns false, for a reserved bit. */
@inline function restoreMxcsr(area: usize): bool {
  const value = load<u32>(area, AREA_MXCSR);
  if (!permits(!(value & ~MXCSR_MASK))) return false;
  setMxcsr(value);
  return true;
}

/** The host address of the memory operand or of a copy of it, or zero after any fault. */
function openArea(i: Instruction, size: u32, alignment: u32, access: u32): usize {
  if (load<u64>(CR0) & (size == FXSAVE_SIZE ? CR0_EM | CR0_TS : CR0_TS)) raise(VECTOR_NM);
  areaAddress = operandAddress(i, size, access);
  permits(!(<u32>areaAddress & (alignment - 1)));
  if (faulted()) return 0;
  const host = lookUp(activeTlb, areaAddress, size, access);
  if (host) return host;
  if (access == WRITE) probeWrite(areaAddress, size);
  readBytes(areaAddress, BUFFER, size);
  return faulted() ? 0 : BUFFER;
}

function fxsave(i: Instruction): void {
  const area = openArea(i, FXSAVE_SIZE, 16, WRITE);
  if (!area) return;
  saveX87(area, pointerMask(i));
  saveSse(area);
  if (area == BUFFER) writeBytes(areaAddress, BUFFER, AREA_XMM + 256);
}

function fxrstor(i: Instruction): void {
  const area = openArea(i, FXSAVE_SIZE, 16, READ);
  if (!area || !restoreMxcsr(area)) return;
  restoreX87(area, pointerMask(i));
  restoreXmm(area + AREA_XMM);
}

@inline function requireXsave(): bool {
  return defines(cr4Has(CR4_OSXSAVE));
}

@inline function requestedComponents(): u32 {
  return load<u32>(XCR0) & load<u32>(RAX);
}

/** Every component counts as in use, which the architecture allows. */
function xsave(i: Instruction): void {
  const area = requireXsave() ? openArea(i, XSAVE_SIZE, 64, WRITE) : 0;
  if (!area) return;
  const requested = requestedComponents();
  if (requested & X87) saveX87(area, pointerMask(i));
  if (requested & SSE) saveSse(area);
  store<u32>(area, load<u32>(area, AREA_COMPONENTS) | requested, AREA_COMPONENTS);
  if (area == BUFFER) writeBytes(areaAddress, BUFFER, AREA_COMPONENTS + 8);
}

function xrstor(i: Instruction): void {
  const area = requireXsave() ? openArea(i, XSAVE_SIZE, 64, READ) : 0;
  if (!area) return;
  const requested = requestedComponents();
  const saved = load<u64>(area, AREA_COMPONENTS);
  if (!permits(!(saved & ~load<u64>(XCR0)) && !v128.any_true(v128.load(area, AREA_COMPONENTS + 8)))) return;
  if (requested & SSE) {
    if (!restoreMxcsr(area)) return;
    restoreXmm(saved & SSE ? area + AREA_XMM : ZEROS);
  }
  if (requested & <u32>saved & X87) restoreX87(area, pointerMask(i));
  else if (requested & X87) initializeX87();
}

function xgetbv(_: Instruction): void {
  if (requireXsave() && permits(load<u32>(RCX) == 0)) writeEdxEax(load<u64>(XCR0));
}

function xsetbv(_: Instruction): void {
  const value = readEdxEax();
  const valid = load<u32>(RCX) == 0 && (value | SSE) == SUPPORTED_COMPONENTS;
  if (requireXsave() && requireKernel() && permits(valid)) store<u64>(XCR0, value);
}

/** Sets the x87 and SSE state as firmware leaves it, with the x87 as after FNINIT. The caller has zeroed the XMM registers. */
export function resetExtendedState(): void {
  initializeX87();
  store<u32>(MXCSR, INITIAL_MXCSR);
  store<u64>(XCR0, X87);
}

export function defineXsaveForms(): void {
  form("NP 0F AE /0", "fxsave", "M", fxsave, "system");
  form("NP 0F AE /1", "fxrstor", "M", fxrstor, "system");
  form("NP 0F AE /4", "xsave", "M", xsave, "system");
  form("NP 0F AE /5", "xrstor", "M", xrstor, "system");
  form("NP 0F 01 D0", "xgetbv", "", xgetbv, "system");
  form("NP 0F 01 D1", "xsetbv", "", xsetbv, "system");
}
