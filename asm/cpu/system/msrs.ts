// The architectural MSRs. Those of the TSC, the APIC and Hyper-V are the platform's.

import {
  CSTAR, DEBUG_CONTROL, FIXED_MTRR_COUNT, FIXED_MTRRS, KERNEL_GS_BASE, LSTAR, MCG_STATUS, MISC_ENABLE, MTRR_DEFAULT_TYPE, PAT, SFMASK,
  SPECULATION_CONTROL, STAR, SYSENTER_CS, SYSENTER_EIP, SYSENTER_ESP, TSC_AUX, VARIABLE_MTRR_COUNT, VARIABLE_MTRRS,
} from "../../../src/abi/msrs";
import { EFER, RAX, RCX, RDX, SEGMENT_BASE } from "../../../src/abi/vp";
import { serialise } from "../../code/drop";
import { readPlatformMsr, writePlatformMsr } from "../../hv/platform";
import { PHYSICAL_ADDRESS_BITS } from "../../mmu/walk";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { isV3 } from "../state/model";
import { FS, GS, isCanonical, segmentAt } from "../state/registers";
import { writeEfer } from "./control";
import { permits, requireKernel } from "./privilege";

const MSR_PLATFORM_ID: u32 = 0x17;
const MSR_POWER_ON_CONFIGURATION: u32 = 0x2a;
const MSR_SPECULATION_CONTROL: u32 = 0x48;
const MSR_PREDICTION_COMMAND: u32 = 0x49;
const MSR_MICROCODE_REVISION: u32 = 0x8b;
const MSR_MTRR_CAPABILITIES: u32 = 0xfe;
const MSR_ARCH_CAPABILITIES: u32 = 0x10a;
const MSR_SYSENTER_CS: u32 = 0x174;
const MSR_SYSENTER_ESP: u32 = 0x175;
const MSR_SYSENTER_EIP: u32 = 0x176;
const MSR_MCG_CAPABILITIES: u32 = 0x179;
const MSR_MCG_STATUS: u32 = 0x17a;
const MSR_MISC_ENABLE: u32 = 0x1a0;
const MSR_DEBUG_CONTROL: u32 = 0x1d9;
const MSR_VARIABLE_MTRRS: u32 = 0x200;
const MSR_MTRR_64K: u32 = 0x250;
const MSR_MTRR_16K: u32 = 0x258;
const MSR_MTRR_4K: u32 = 0x268;
const MSR_PAT: u32 = 0x277;
const MSR_MTRR_DEFAULT_TYPE: u32 = 0x2ff;
const MSR_EFER: u32 = 0xc000_0080;
const MSR_STAR: u32 = 0xc000_0081;
const MSR_LSTAR: u32 = 0xc000_0082;
const MSR_CSTAR: u32 = 0xc000_0083;
const MSR_SFMASK: u32 = 0xc000_0084;
const MSR_FS_BASE: u32 = 0xc000_0100;
const MSR_GS_BASE: u32 = 0xc000_0101;
const MSR_KERNEL_GS_BASE: u32 = 0xc000_0102;
const MSR_TSC_AUX: u32 = 0xc000_0103;

const MICROCODE_REVISION: u64 = 1 << 32;
/**
 * Nothing here speculates. So this has each bit that declares a processor free of a flaw, and bit 1, with which a guest
 * guards its indirect branches by one write to an MSR instead of by retpolines.
 */
const ARCH_CAPABILITIES: u64 = 0x4000_0000_0d10_e17b;
/** IBRS, STIBP and BHI_DIS_S. */
const SPECULATION_CONTROL_BITS: u64 = 0x403;
const FAST_STRINGS: u64 = 1;
const PAT_AT_RESET: u64 = 0x0007_0406_0007_0406;
const MTRR_FIXED: u64 = 0x100;
const MTRR_WRITE_COMBINING: u64 = 0x400;
/** The bits that enable the variable and the fixed ranges. */
const MTRR_ENABLES: u64 = 0xc00;
const MTRR_MASK_VALID: u64 = 0x800;
const WRITE_BACK: u64 = 6;

// Sets of memory types, a bit for each.
const MTRR_TYPES: u32 = 0x73;
const PAT_TYPES: u32 = 0xf3;

/** Where an MSR is kept that reads back as it is stored, or zero. */
function storageOf(index: u32): usize {
  switch (index) {
    case MSR_FS_BASE:
      return segmentAt(FS) + SEGMENT_BASE;
    case MSR_GS_BASE:
      return segmentAt(GS) + SEGMENT_BASE;
    case MSR_KERNEL_GS_BASE:
      return KERNEL_GS_BASE;
    case MSR_EFER:
      return EFER;
    case MSR_STAR:
      return STAR;
    case MSR_LSTAR:
      return LSTAR;
    case MSR_CSTAR:
      return CSTAR;
    case MSR_SFMASK:
      return SFMASK;
    case MSR_TSC_AUX:
      return TSC_AUX;
    case MSR_SYSENTER_CS:
      return SYSENTER_CS;
    case MSR_SYSENTER_ESP:
      return SYSENTER_ESP;
    case MSR_SYSENTER_EIP:
      return SYSENTER_EIP;
    case MSR_SPECULATION_CONTROL:
      return isV3 ? SPECULATION_CONTROL : 0;
    case MSR_MCG_STATUS:
      return MCG_STATUS;
    case MSR_MISC_ENABLE:
      return MISC_ENABLE;
    case MSR_DEBUG_CONTROL:
      return DEBUG_CONTROL;
    case MSR_PAT:
      return PAT;
    case MSR_MTRR_DEFAULT_TYPE:
      return MTRR_DEFAULT_TYPE;
    case MSR_MTRR_64K:
      return FIXED_MTRRS;
  }
  if (index - MSR_MTRR_16K < 2) return FIXED_MTRRS + (1 + index - MSR_MTRR_16K) * 8;
  if (index - MSR_MTRR_4K < 8) return FIXED_MTRRS + (3 + index - MSR_MTRR_4K) * 8;
  return index - MSR_VARIABLE_MTRRS < <u32>VARIABLE_MTRR_COUNT * 2 ? VARIABLE_MTRRS + (index - MSR_VARIABLE_MTRRS) * 8 : 0;
}

/** Whether each byte is one of a set of memory types. */
function holdsTypes(value: u64, types: u32): bool {
  for (; value; value >>= 8) {
    if ((value & 0xff) > 7 || !((types >> (<u32>value & 7)) & 1)) return false;
  }
  return true;
}

function isValid(index: u32, value: u64): bool {
  switch (index) {
    case MSR_FS_BASE:
    case MSR_GS_BASE:
    case MSR_KERNEL_GS_BASE:
    case MSR_LSTAR:
    case MSR_CSTAR:
    case MSR_SYSENTER_ESP:
    case MSR_SYSENTER_EIP:
      return isCanonical(value);
    case MSR_SFMASK:
    case MSR_TSC_AUX:
      return value >> 32 == 0;
    case MSR_STAR:
    case MSR_SYSENTER_CS:
    case MSR_MISC_ENABLE:
      return true;
    case MSR_MCG_STATUS:
      return value < 8;
    case MSR_DEBUG_CONTROL:
      return value < 4;
    case MSR_SPECULATION_CONTROL:
      return !(value & ~SPECULATION_CONTROL_BITS);
    case MSR_PAT:
      return holdsTypes(value, PAT_TYPES);
    case MSR_MTRR_DEFAULT_TYPE:
      return (value & ~MTRR_ENABLES) >> 8 == 0 && holdsTypes(value & 0xff, MTRR_TYPES);
  }
  if (index >= MSR_MTRR_64K) return holdsTypes(value, MTRR_TYPES);
  if (value >> PHYSICAL_ADDRESS_BITS) return false;
  return index & 1 ? !(value & (MTRR_MASK_VALID - 1)) : !(value & 0xf00) && holdsTypes(value & 0xff, MTRR_TYPES);
}

/** Raises #GP for an MSR that does not exist. */
export function readMsr(index: u32): u64 {
  const storage = storageOf(index);
  if (storage) return load<u64>(storage);
  if (index == MSR_ARCH_CAPABILITIES && isV3) return ARCH_CAPABILITIES;
  switch (index) {
    case MSR_MICROCODE_REVISION:
      return MICROCODE_REVISION;
    case MSR_MTRR_CAPABILITIES:
      return MTRR_WRITE_COMBINING | MTRR_FIXED | VARIABLE_MTRR_COUNT;
    case MSR_PLATFORM_ID:
    case MSR_POWER_ON_CONFIGURATION:
    case MSR_MCG_CAPABILITIES:
      return 0;
    default:
      return readPlatformMsr(index);
  }
}

/** Raises #GP for an MSR that does not exist, or a value that it does not take. */
export function writeMsr(index: u32, value: u64): void {
  const storage = storageOf(index);
  if (index == MSR_EFER) permits(writeEfer(value));
  else if (index == MSR_PREDICTION_COMMAND && isV3) permits(value < 2);
  else if (!storage && index != MSR_MICROCODE_REVISION && index != MSR_POWER_ON_CONFIGURATION) writePlatformMsr(index, value);
  else if (storage && permits(isValid(index, value))) store<u64>(storage, value);
}

/** Sets the MSRs as firmware leaves them, with all memory write-back. Those that it does not name are zero. */
export function resetMsrs(): void {
  store<u64>(PAT, PAT_AT_RESET);
  store<u64>(MISC_ENABLE, FAST_STRINGS);
  store<u64>(MTRR_DEFAULT_TYPE, MTRR_ENABLES | WRITE_BACK);
  memory.fill(FIXED_MTRRS, <u8>WRITE_BACK, FIXED_MTRR_COUNT * 8);
}

@inline export function readEdxEax(): u64 {
  return (load<u64>(RDX) << 32) | <u64>load<u32>(RAX);
}

@inline export function writeEdxEax(value: u64): void {
  store<u64>(RAX, value & 0xffff_ffff);
  store<u64>(RDX, value >> 32);
}

function rdmsr(_: Instruction): void {
  if (!requireKernel()) return;
  const value = readMsr(load<u32>(RCX));
  if (!faulted()) writeEdxEax(value);
}

function wrmsr(_: Instruction): void {
  if (!requireKernel()) return;
  serialise();
  writeMsr(load<u32>(RCX), readEdxEax());
}

export function defineMsrForms(): void {
  form("0F 30", "wrmsr", "", wrmsr, "system");
  form("0F 32", "rdmsr", "", rdmsr, "system");
}
