// FXSAVE and XSAVE, their inverses, and XCR0. The components are the x87's, SSE's and AVX's.

import {
  CR0, MXCSR, RAX, RCX, UPPER_HALF, VECTOR_SHIFT, X87_CONTROL, X87_LAST_IP, X87_LAST_OPCODE, X87_LAST_OPERAND, X87_REGISTERS, X87_STATUS,
  X87_TAGS, XCR0, XMM,
} from "../../../src/abi/vp";
import { probeWrite, readBytes, writeBytes } from "../../mmu/access";
import { lookUp, READ, WRITE } from "../../mmu/tlb";
import { Instruction, REX_W } from "../decode/instruction";
import { form } from "../decode/table";
import { operandAddress } from "../interpret/operands";
import { faulted, raise, VECTOR_NM } from "../state/fault";
import { activeTlb, codeSize, setMxcsr, updateMode } from "../state/mode";
import { isV3 } from "../state/model";
import { CR0_EM, CR0_TS, CR4_OSXSAVE, sizeMask } from "../state/registers";
import { MXCSR_MASK } from "../vector/floats";
import { zeros } from "../vector/lanes";
import { loadControlAndStatus } from "../x87/status";
import { readEdxEax, writeEdxEax } from "./msrs";
import { cr4Has, defines, permits, requireKernel } from "./privilege";

const X87: u32 = 1;
const SSE: u32 = 2;
/** The upper halves of the vector registers. */
export const AVX: u32 = 4;

export function supportedComponents(): u32 {
  return isV3 ? X87 | SSE | AVX : X87 | SSE;
}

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
/** The header has the components that are saved, then those that a compacted area has room for, and then zeros. */
const AREA_COMPONENTS: u32 = 512;
const AREA_FORMAT: u32 = 520;
const COMPACTED: u64 = 1 << 63;
/** AVX's component comes first after the header, so it lies here in both formats. */
export const AREA_AVX: u32 = 576;
export const AVX_SIZE: u32 = 256;

@inline export function areaSize(components: u32): u32 {
  return components & AVX ? AREA_AVX + AVX_SIZE : AREA_AVX;
}

const INITIAL_CONTROL: u32 = 0x37f;
const INITIAL_MXCSR: u32 = 0x1f80;

/** Holds a copy of the guest's area when that is not one piece of host memory in the TLB. */
const BUFFER = memory.data(AREA_AVX + AVX_SIZE, 16);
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

/** `half` is zero for the XMM registers, or UPPER_HALF. */
function restoreHalves(from: usize, half: u32): void {
  for (let index: u32 = 0, end = xmmCount(); index < end; index++) v128.store((index << VECTOR_SHIFT) + half, v128.load(from + (index << 4)), XMM);
}

function saveHalves(to: usize, half: u32): void {
  for (let index: u32 = 0, end = xmmCount(); index < end; index++) v128.store(to + (index << 4), v128.load((index << VECTOR_SHIFT) + half, XMM));
}

function usesUpperHalves(): bool {
  let any = zeros();
  for (let index: u32 = 0, end = xmmCount(); index < end; index++) any = v128.or(any, v128.load(index << VECTOR_SHIFT, XMM + UPPER_HALF));
  return v128.any_true(any);
}

/** Passes bytes that were written to a copy of the area on to the guest's. */
@inline function commit(area: usize, offset: u32, length: u32): void {
  if (area == BUFFER) writeBytes(areaAddress + offset, BUFFER + offset, length);
}

function saveComponents(i: Instruction, area: usize, components: u32): void {
  if (components & X87) {
    saveX87(area, pointerMask(i));
    commit(area, 0, AREA_MXCSR);
    commit(area, AREA_STACK, AREA_XMM - AREA_STACK);
  }
  if (components & SSE) {
    saveHalves(area + AREA_XMM, 0);
    commit(area, AREA_XMM, xmmCount() << 4);
  }
  if (components & AVX) {
    saveHalves(area + AREA_AVX, UPPER_HALF);
    commit(area, AREA_AVX, xmmCount() << 4);
  }
}

function saveMxcsr(area: usize): void {
  store<u32>(area, load<u32>(MXCSR), AREA_MXCSR);
  store<u32>(area, MXCSR_MASK, AREA_MXCSR_MASK);
  commit(area, AREA_MXCSR, 8);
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
  saveComponents(i, area, X87 | SSE);
  saveMxcsr(area);
}

function fxrstor(i: Instruction): void {
  const area = openArea(i, FXSAVE_SIZE, 16, READ);
  if (!area || !restoreMxcsr(area)) return;
  restoreX87(area, pointerMask(i));
  restoreHalves(area + AREA_XMM, 0);
}

@inline function requireXsave(): bool {
  return defines(cr4Has(CR4_OSXSAVE));
}

@inline function requestedComponents(): u32 {
  return load<u32>(XCR0) & load<u32>(RAX);
}

/** The x87 and SSE always count as in use, which the architecture allows. */
@inline function componentsInUse(requested: u32): u32 {
  return requested & AVX && !usesUpperHalves() ? requested & ~AVX : requested;
}

/** XSAVE, and XSAVEOPT, which `skipsUnused` components. */
function xsave(i: Instruction, skipsUnused: bool): void {
  const requested = requestedComponents();
  const area = requireXsave() ? openArea(i, areaSize(requested), 64, WRITE) : 0;
  if (!area) return;
  const used = componentsInUse(requested);
  saveComponents(i, area, skipsUnused ? used : requested);
  if (requested & (SSE | AVX)) saveMxcsr(area);
  store<u32>(area, (load<u32>(area, AREA_COMPONENTS) & ~requested) | used, AREA_COMPONENTS);
  commit(area, AREA_COMPONENTS, 8);
}

function xsavec(i: Instruction): void {
  const requested = requestedComponents();
  const used = componentsInUse(requested);
  const area = requireXsave() ? openArea(i, areaSize(used), 64, WRITE) : 0;
  if (!area) return;
  saveComponents(i, area, used);
  if (used & SSE) saveMxcsr(area);
  store<u64>(area, used, AREA_COMPONENTS);
  store<u64>(area, COMPACTED | requested, AREA_FORMAT);
  commit(area, AREA_COMPONENTS, 16);
}

function hasValidHeader(area: usize): bool {
  const saved = load<u64>(area, AREA_COMPONENTS);
  const format = load<u64>(area, AREA_FORMAT);
  if (!isV3 || !(format & COMPACTED)) return !(saved & ~load<u64>(XCR0)) && !v128.any_true(v128.load(area, AREA_FORMAT));
  const rest = v128.or(v128.load(area, AREA_FORMAT + 8), v128.or(v128.load(area, AREA_FORMAT + 24), v128.load(area, AREA_FORMAT + 40)));
  const room = format & ~COMPACTED;
  return !(room & ~load<u64>(XCR0)) && !(saved & ~room) && !v128.any_true(rest);
}

/** An area that does not have AVX's component may end after its header. */
function xrstor(i: Instruction): void {
  const requested = requestedComponents();
  let area = requireXsave() ? openArea(i, AREA_AVX, 64, READ) : 0;
  if (area && requested & load<u32>(area, AREA_COMPONENTS) & AVX) area = openArea(i, areaSize(AVX), 64, READ);
  if (!area || !permits(hasValidHeader(area))) return;
  const loaded = requested & load<u32>(area, AREA_COMPONENTS);
  const compacted = (load<u64>(area, AREA_FORMAT) & COMPACTED) != 0;
  if (compacted ? loaded & SSE : requested & (SSE | AVX)) {
    if (!restoreMxcsr(area)) return;
  } else if (requested & SSE) {
    setMxcsr(INITIAL_MXCSR);
  }
  if (requested & SSE) restoreHalves(loaded & SSE ? area + AREA_XMM : ZEROS, 0);
  if (requested & AVX) restoreHalves(loaded & AVX ? area + AREA_AVX : ZEROS, UPPER_HALF);
  if (loaded & X87) restoreX87(area, pointerMask(i));
  else if (requested & X87) initializeX87();
}

function xgetbv(_: Instruction): void {
  if (requireXsave() && permits(load<u32>(RCX) == 0)) writeEdxEax(load<u64>(XCR0));
}

function xsetbv(_: Instruction): void {
  const value = readEdxEax();
  const valid = load<u32>(RCX) == 0 && (value == X87 || value == (X87 | SSE) || value == supportedComponents());
  if (!requireXsave() || !requireKernel() || !permits(valid)) return;
  store<u64>(XCR0, value);
  updateMode();
}

/** Sets the x87 and SSE state as firmware leaves it, with the x87 as after FNINIT. The caller has zeroed the vector registers. */
export function resetExtendedState(): void {
  initializeX87();
  store<u32>(MXCSR, INITIAL_MXCSR);
  store<u64>(XCR0, X87);
}

export function defineXsaveForms(): void {
  form("NP 0F AE /0", "fxsave", "M", fxsave, "system");
  form("NP 0F AE /1", "fxrstor", "M", fxrstor, "system");
  form("NP 0F AE /4", "xsave", "M", (i) => xsave(i, false), "system");
  form("NP 0F AE /6", "xsaveopt", "M", (i) => xsave(i, true), "system cpuid=XSAVEOPT");
  form("NP 0F C7 /4", "xsavec", "M", xsavec, "system cpuid=XSAVEC");
  form("NP 0F AE /5", "xrstor", "M", xrstor, "system");
  form("NP 0F 01 D0", "xgetbv", "", xgetbv, "system");
  form("NP 0F 01 D1", "xsetbv", "", xsetbv, "system");
}
