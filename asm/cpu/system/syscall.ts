// The fast system calls. They load fixed, flat segments and read no descriptor.

import { KERNEL_GS_BASE, LSTAR, SFMASK, STAR, SYSENTER_CS, SYSENTER_EIP, SYSENTER_ESP } from "../../../src/abi/msrs";
import { CR0, EFER, R11, RCX, RDX, RIP, RSP, SEGMENT_BASE, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { IF, readRflags, RF, systemFlags, TF, VM } from "../state/flags";
import { longModeActive, updateMode } from "../state/mode";
import { CR0_PE, CS, EFER_SCE, GS, isCanonical, segmentAt, segmentBase, sizeMask, SS } from "../state/registers";
import { deliverDebugTraps } from "./deliver";
import { isNull, SELECTOR_RPL, setSegment } from "./descriptor";
import { defines, permits, requireKernel } from "./privilege";
import { DEFINED_FLAGS, restoreFlags } from "./rflags";
import { cancelSingleStep, DR6_SINGLE_STEP } from "./watch";

const FLAT_CODE_64: u32 = 0xa09b;
const FLAT_CODE_32: u32 = 0xc09b;
const FLAT_DATA: u32 = 0xc093;

/** SYSCALL and SYSRET are stepped if TF is set when they end, not when they begin. */
@inline function stepByFinalTrapFlag(): void {
  cancelSingleStep();
  if (systemFlags() & TF) deliverDebugTraps(DR6_SINGLE_STEP);
}

@inline function loadFlatSegments(code: u32, stack: u32, level: u32, wide: bool): void {
  setSegment(CS, code, 0, u32.MAX_VALUE, (wide ? FLAT_CODE_64 : FLAT_CODE_32) | (level << 5));
  setSegment(SS, stack, 0, u32.MAX_VALUE, FLAT_DATA | (level << 5));
  updateMode();
}

@inline function requireSyscall(): bool {
  return defines((load<u64>(EFER) & EFER_SCE) != 0);
}

function syscall(_: Instruction): void {
  if (!requireSyscall()) return;
  const flags = <u32>readRflags() & ~RF;
  const selector = <u32>load<u16>(STAR, 4);
  store<u64>(RCX, load<u64>(RIP));
  store<u64>(R11, flags);
  store<u64>(RIP, load<u64>(LSTAR));
  restoreFlags(flags & ~load<u32>(SFMASK), DEFINED_FLAGS);
  loadFlatSegments(selector & ~SELECTOR_RPL, selector + 8, 0, true);
  stepByFinalTrapFlag();
}

function sysret(i: Instruction): void {
  const wide = i.operandSize == 8;
  const target = load<u64>(RCX) & sizeMask(wide ? 8 : 4);
  if (!requireSyscall() || !requireKernel() || !permits(isCanonical(target))) return;
  const selector = <u32>load<u16>(STAR, 6) | 3;
  store<u64>(RIP, target);
  restoreFlags(load<u32>(R11) & ~(RF | VM), DEFINED_FLAGS);
  loadFlatSegments(wide ? selector + 16 : selector, selector + 8, 3, wide);
  stepByFinalTrapFlag();
}

@inline function requireSysenter(): bool {
  return permits((load<u64>(CR0) & CR0_PE) != 0 && !isNull(load<u16>(SYSENTER_CS)));
}

function sysenter(_: Instruction): void {
  if (!requireSysenter()) return;
  const wide = longModeActive();
  const selector = <u32>load<u16>(SYSENTER_CS) & ~SELECTOR_RPL;
  store<u32>(SYSTEM_FLAGS, systemFlags() & ~(VM | IF | RF));
  store<u64>(RSP, load<u64>(SYSENTER_ESP) & sizeMask(wide ? 8 : 4));
  store<u64>(RIP, load<u64>(SYSENTER_EIP) & sizeMask(wide ? 8 : 4));
  loadFlatSegments(selector, selector + 8, 0, wide);
}

function sysexit(i: Instruction): void {
  const wide = i.operandSize == 8;
  const pointer = load<u64>(RCX) & sizeMask(wide ? 8 : 4);
  const target = load<u64>(RDX) & sizeMask(wide ? 8 : 4);
  if (!requireSysenter() || !requireKernel() || !permits(isCanonical(pointer) && isCanonical(target))) return;
  const selector = (<u32>load<u16>(SYSENTER_CS) + (wide ? 32 : 16)) | 3;
  store<u64>(RSP, pointer);
  store<u64>(RIP, target);
  loadFlatSegments(selector, selector + 8, 3, wide);
}

function swapgs(_: Instruction): void {
  if (!requireKernel()) return;
  const base = segmentBase(GS);
  store<u64>(segmentAt(GS), load<u64>(KERNEL_GS_BASE), SEGMENT_BASE);
  store<u64>(KERNEL_GS_BASE, base);
}

export function defineSyscallForms(): void {
  // As on Intel's processors, SYSCALL and SYSRET exist only in 64-bit mode.
  form("0F 05", "syscall", "", syscall, "o64 ends system");
  form("0F 07", "sysret", "", sysret, "o64 ends system");
  form("0F 34", "sysenter", "", sysenter, "ends system");
  form("0F 35", "sysexit", "", sysexit, "ends system");
  form("0F 01 F8", "swapgs", "", swapgs, "o64 system");
}
