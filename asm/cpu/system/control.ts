// The control registers and EFER, with the changes of mode that they make, and TLB and cache control.

import { CR0, CR2, CR3, CR4, EFER } from "../../../src/abi/vp";
import { serialise } from "../../code/drop";
import { readCr8, writeCr8 } from "../../hv/platform";
import { flushLocalPages, flushPage, flushTlb, READ } from "../../mmu/tlb";
import { currentAccessor, translateOrFault } from "../../mmu/translate";
import { PHYSICAL_ADDRESS_BITS } from "../../mmu/walk";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { effectiveAddress, operandAddress, readFirst, readOperand, writeFirst } from "../interpret/operands";
import { faulted } from "../state/fault";
import { codeSize, leaveBlock, longModeActive, updateMode } from "../state/mode";
import {
  ATTRIBUTE_LONG, CR0_AM, CR0_EM, CR0_MP, CR0_NE, CR0_PE, CR0_PG, CR0_TS, CR0_WP, CR4_OSFXSR, CR4_OSXMMEXCPT, CR4_OSXSAVE, CR4_PAE,
  CR4_PGE, CR4_PSE, CR4_SMAP, CR4_SMEP, CS, EFER_LMA, EFER_LME, EFER_NXE, EFER_SCE, FS, segmentAttributes, segmentBase, TR,
} from "../state/registers";
import { TYPE_WIDE } from "./descriptor";
import { CR4_DE, CR4_FSGSBASE, CR4_MCE, CR4_PCE, CR4_TSD, CR4_UMIP, defines, permits, requireKernel, requireUmipAllows } from "./privilege";

const CR0_ET: u64 = 0x10;
const CR0_NW: u64 = 0x2000_0000;
const CR0_CD: u64 = 0x4000_0000;
export const CR0_AT_RESET: u64 = CR0_CD | CR0_NW | CR0_ET;
const MACHINE_STATUS_WORD: u64 = CR0_PE | CR0_MP | CR0_EM | CR0_TS;
const CR0_WRITABLE: u64 = MACHINE_STATUS_WORD | CR0_NE | CR0_WP | CR0_AM | CR0_NW | CR0_CD | CR0_PG;
const CR4_PAGING: u64 = CR4_PSE | CR4_PAE | CR4_PGE | CR4_SMEP | CR4_SMAP;
const CR4_WRITABLE: u64 =
  CR4_PAGING | CR4_TSD | CR4_DE | CR4_MCE | CR4_PCE | CR4_OSFXSR | CR4_OSXMMEXCPT | CR4_UMIP | CR4_FSGSBASE | CR4_OSXSAVE;
/** CR0, CR2, CR3, CR4 and CR8, a bit for each. */
const CONTROL_REGISTERS: u32 = 0x11d;

function canEnterLongMode(): bool {
  const narrowTss = !(segmentAttributes(TR) & TYPE_WIDE) && (segmentAttributes(TR) & 1) != 0;
  return (load<u64>(CR4) & CR4_PAE) != 0 && !(segmentAttributes(CS) & ATTRIBUTE_LONG) && !narrowTss;
}

function writeCr0(value: u64): void {
  const changed = load<u64>(CR0) ^ value;
  const paging = (value & CR0_PG) != 0;
  const valid = value >> 32 == 0 && (!paging || (value & CR0_PE) != 0) && (value & (CR0_NW | CR0_CD)) != CR0_NW;
  if (!permits(valid)) return;
  const efer = load<u64>(EFER);
  if (changed & CR0_PG && efer & EFER_LME) {
    if (!permits(paging ? canEnterLongMode() : codeSize != 8)) return;
    store<u64>(EFER, paging ? efer | EFER_LMA : efer & ~EFER_LMA);
  }
  store<u64>(CR0, (value & CR0_WRITABLE) | CR0_ET);
  if (changed & (CR0_PG | CR0_WP)) flushTlb();
  updateMode();
  leaveBlock();
}

export function setPageTableRoot(value: u64): void {
  store<u64>(CR3, value);
  flushLocalPages();
}

function writeCr4(value: u64): void {
  if (!permits(!(value & ~CR4_WRITABLE) && ((value & CR4_PAE) != 0 || !longModeActive()))) return;
  const changed = load<u64>(CR4) ^ value;
  store<u64>(CR4, value);
  if (changed & CR4_PAGING) flushTlb();
  updateMode();
}

/** Returns false if the write must fault. */
export function writeEfer(value: u64): bool {
  const before = load<u64>(EFER);
  const changed = before ^ value;
  if (value & ~(EFER_SCE | EFER_LME | EFER_LMA | EFER_NXE)) return false;
  if (changed & EFER_LME && load<u64>(CR0) & CR0_PG) return false;
  store<u64>(EFER, (value & ~EFER_LMA) | (before & EFER_LMA));
  if (changed & EFER_NXE) flushTlb();
  return true;
}

@inline function requireControlRegister(number: u32): bool {
  return defines(((CONTROL_REGISTERS >> number) & 1) != 0) && requireKernel();
}

function moveFromControl(i: Instruction): void {
  const number = i.regField;
  if (!requireControlRegister(number)) return;
  if (number == 8) writeFirst(i, readCr8());
  else writeFirst(i, load<u64>(number == 0 ? CR0 : number == 2 ? CR2 : number == 3 ? CR3 : CR4));
}

function moveToControl(i: Instruction): void {
  const number = i.regField;
  const value = readOperand(i, i.second, i.size);
  if (!requireControlRegister(number)) return;
  serialise();
  if (number == 3) {
    if (permits(value >> PHYSICAL_ADDRESS_BITS == 0)) setPageTableRoot(value);
  } else if (number == 8) {
    if (permits(value < 16)) writeCr8(value);
  } else if (number == 0) writeCr0(value);
  else if (number == 2) store<u64>(CR2, value);
  else writeCr4(value);
}

function smsw(i: Instruction): void {
  if (requireUmipAllows()) writeFirst(i, load<u64>(CR0));
}

/** LMSW can set CR0.PE, but cannot clear it. */
function lmsw(i: Instruction): void {
  if (!requireKernel()) return;
  const word = readFirst(i) & MACHINE_STATUS_WORD;
  if (!faulted()) writeCr0((load<u64>(CR0) & ~(CR0_MP | CR0_EM | CR0_TS)) | word);
}

function clts(_: Instruction): void {
  if (requireKernel()) writeCr0(load<u64>(CR0) & ~CR0_TS);
}

/** INVLPG never faults because of its address. */
function invlpg(i: Instruction): void {
  if (!requireKernel()) return;
  serialise();
  const base = codeSize == 8 && <u32>i.segment < FS ? 0 : segmentBase(i.segment);
  const address = base + effectiveAddress(i);
  flushPage(codeSize == 8 ? address : address & 0xffff_ffff);
}

// There are no caches, so these instructions flush nothing.
function flushCaches(_: Instruction): void {
  if (requireKernel()) serialise();
}

function clflush(i: Instruction): void {
  const address = operandAddress(i, 1, READ);
  if (!faulted()) translateOrFault(address, READ, currentAccessor());
}

export function defineControlForms(): void {
  form("0F 20", "mov", "Rd Cd", moveFromControl, "i64 system");
  form("0F 20", "mov", "Rq Cq", moveFromControl, "o64 system");
  form("0F 22", "mov", "Cd Rd", moveToControl, "i64 system");
  form("0F 22", "mov", "Cq Rq", moveToControl, "o64 system");
  form("0F 01 /4", "smsw", "Mw", smsw, "system");
  form("0F 01 /4", "smsw", "Rv", smsw, "system");
  form("0F 01 /6", "lmsw", "Ew", lmsw, "system");
  form("0F 06", "clts", "", clts, "system");
  form("0F 01 /7", "invlpg", "Mb", invlpg, "system");
  form("0F 08", "invd", "", flushCaches, "system");
  form("0F 09", "wbinvd", "", flushCaches, "system");
  form("NP 0F AE /7", "clflush", "Mb", clflush);
}
