// The instructions that read and write the system flags, and HLT.

import { HALTED, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { moveStack, push, readStack } from "../interpret/operands";
import { faulted } from "../state/fault";
import { AC, ARITHMETIC_FLAGS, DF, IF, IOPL, NT, readRflags, RF, setArithmeticFlags, systemFlags, TF, VM } from "../state/flags";
import { cpl, updateMode } from "../state/mode";
import { endSlice, interruptsEnabled, shadowNextInstruction } from "../state/slice";
import { defines, hasIoPrivilege, permits, requireKernel } from "./privilege";

const ID: u32 = 0x20_0000;
/** VIF and VIP. */
export const VIRTUAL_INTERRUPT_FLAGS: u32 = 0x18_0000;
const USER_FLAGS: u32 = ARITHMETIC_FLAGS | TF | DF | NT | AC | ID;
export const DEFINED_FLAGS: u32 = USER_FLAGS | IF | IOPL | RF | VM | VIRTUAL_INTERRUPT_FLAGS;

/** The flags that POPF and IRET, with an operand of `size`, may change at the current privilege level. */
@inline export function writableFlags(size: u32): u32 {
  const flags = cpl == 0 ? USER_FLAGS | IF | IOPL : hasIoPrivilege() ? USER_FLAGS | IF : USER_FLAGS;
  return size == 2 ? flags & 0xffff : flags;
}

/** Sets the arithmetic flags and those in `writable`. The caller updates the mode. */
@inline export function restoreFlags(value: u32, writable: u32): void {
  const flags = ((systemFlags() & ~writable) | (value & writable)) & ~ARITHMETIC_FLAGS;
  store<u32>(SYSTEM_FLAGS, flags);
  setArithmeticFlags(value);
  if (flags & IF) interruptsEnabled();
}

/** In virtual-8086 mode, PUSHF, POPF, INT and IRET need an IOPL of 3. */
@inline export function requireVirtual8086Iopl(): bool {
  return permits(!(systemFlags() & VM) || hasIoPrivilege());
}

function pushf(i: Instruction): void {
  if (requireVirtual8086Iopl()) push(i.operandSize, readRflags() & ~(<u64>(VM | RF)));
}

function popf(i: Instruction): void {
  if (!requireVirtual8086Iopl()) return;
  const value = <u32>readStack(0, i.operandSize);
  if (faulted()) return;
  moveStack(i.operandSize);
  const before = systemFlags();
  restoreFlags(value, writableFlags(i.operandSize));
  if ((before ^ systemFlags()) & (TF | AC)) updateMode();
}

function cli(_: Instruction): void {
  if (permits(hasIoPrivilege())) store<u32>(SYSTEM_FLAGS, systemFlags() & ~IF);
}

function sti(_: Instruction): void {
  if (!permits(hasIoPrivilege()) || systemFlags() & IF) return;
  store<u32>(SYSTEM_FLAGS, systemFlags() | IF);
  shadowNextInstruction();
  interruptsEnabled();
}

// In ring 0, AC matters only to SMAP, which is not part of the mode.
function clac(_: Instruction): void {
  if (defines(cpl == 0)) store<u32>(SYSTEM_FLAGS, systemFlags() & ~AC);
}

function stac(_: Instruction): void {
  if (defines(cpl == 0)) store<u32>(SYSTEM_FLAGS, systemFlags() | AC);
}

function hlt(_: Instruction): void {
  if (!requireKernel()) return;
  store<u8>(HALTED, 1);
  endSlice();
}

export function defineFlagForms(): void {
  form("9C", "pushf", "", pushf, "d64 system");
  form("9D", "popf", "", popf, "d64 system");
  form("FA", "cli", "", cli, "system");
  form("FB", "sti", "", sti, "system");
  form("F4", "hlt", "", hlt, "ends system");
  form("NP 0F 01 CA", "clac", "", clac, "system");
  form("NP 0F 01 CB", "stac", "", stac, "system");
}
