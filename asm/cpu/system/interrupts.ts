// The instructions that raise interrupts and exceptions, and IRET.

import { NMI_BLOCKED, NMI_PENDING, RIP, RSP, SYSTEM_FLAGS } from "../../../src/abi/vp";
import { serialise } from "../../code/drop";
import { interceptsException } from "../../hv/nested/intercepts";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { moveStack, readFirst, readStack } from "../interpret/operands";
import { faulted, raise, raiseGp, raiseUd, VECTOR_BP, VECTOR_BR, VECTOR_DB, VECTOR_OF } from "../state/fault";
import { arithmeticFlags, NT, OF, RF, systemFlags, VM } from "../state/flags";
import { codeSize, cpl, longModeActive, updateMode, usesDescriptors } from "../state/mode";
import { CS, DS, ES, FS, GS, signExtend, SS } from "../state/registers";
import { endSlice } from "../state/slice";
import { enterHandler, enterTask } from "./deliver";
import { DEFINED_FLAGS, requireVirtual8086Iopl, restoreFlags, VIRTUAL_INTERRUPT_FLAGS, writableFlags } from "./rflags";
import { loadRealSegment, readOperandPart } from "./segments";
import { BY_RETURN, NO_ERROR_CODE } from "./task";
import { beginTransfer, endTransfer, enterRealCode, readTss, returnTo } from "./transfer";
import { cancelSingleStep, hasBreakpoints, reportTrapsNow } from "./watch";

function softwareInterrupt(vector: u32): void {
  cancelSingleStep();
  enterHandler(vector, NO_ERROR_CODE, true, 0);
}

function softwareException(vector: u32): void {
  if (!interceptsException(vector, NO_ERROR_CODE, 0, true)) softwareInterrupt(vector);
}

function int(i: Instruction): void {
  if (requireVirtual8086Iopl()) softwareInterrupt(<u32>i.immediate);
}

function int1(_: Instruction): void {
  if (interceptsException(VECTOR_DB, NO_ERROR_CODE, 0, true)) return;
  cancelSingleStep();
  reportTrapsNow();
  enterHandler(VECTOR_DB, NO_ERROR_CODE, false, 0);
}

function int3(_: Instruction): void {
  softwareException(VECTOR_BP);
}

function into(_: Instruction): void {
  if (arithmeticFlags() & OF) softwareException(VECTOR_OF);
}

function bound(i: Instruction): void {
  const index = signExtend(readFirst(i), i.size);
  const lower = signExtend(readOperandPart(i, 0, i.size), i.size);
  const upper = signExtend(readOperandPart(i, i.size, i.size), i.size);
  if (index < lower || index > upper) raise(VECTOR_BR);
}

function undefinedInstruction(_: Instruction): void {
  raiseUd();
}

@inline function frameSelector(index: u32): u32 {
  return <u32>readStack(index * 4, 4) & 0xffff;
}

function returnToVirtual8086(selector: u32, offset: u64, flags: u32): void {
  const pointer = readStack(12, 4);
  const ss = frameSelector(4);
  const es = frameSelector(5);
  const ds = frameSelector(6);
  const fs = frameSelector(7);
  const gs = frameSelector(8);
  if (faulted()) return;
  restoreFlags(flags, DEFINED_FLAGS);
  loadRealSegment(CS, selector);
  loadRealSegment(SS, ss);
  loadRealSegment(ES, es);
  loadRealSegment(DS, ds);
  loadRealSegment(FS, fs);
  loadRealSegment(GS, gs);
  store<u64>(RSP, pointer);
  store<u64>(RIP, offset & 0xffff);
  updateMode();
}

function returnFromFrame(size: u32): void {
  const offset = readStack(0, size);
  const selector = <u32>readStack(size, size) & 0xffff;
  const flags = <u32>readStack(size * 2, size);
  if (faulted()) return;
  const inKernel = cpl == 0 && usesDescriptors();
  if (flags & VM && inKernel && !longModeActive()) return returnToVirtual8086(selector, offset, flags);

  const writable = writableFlags(size) | (size == 2 ? 0 : inKernel ? RF | VIRTUAL_INTERRUPT_FLAGS : RF);
  beginTransfer();
  if (usesDescriptors()) {
    returnTo(selector, offset, size, size * 3, 0, codeSize == 8);
  } else {
    moveStack(size * 3);
    enterRealCode(selector, offset);
  }
  if (!faulted()) restoreFlags(flags, writable);
  endTransfer();
}

function iret(i: Instruction): void {
  // IRET unblocks NMIs even if it then faults.
  if (load<u8>(NMI_BLOCKED)) {
    store<u8>(NMI_BLOCKED, 0);
    if (load<u8>(NMI_PENDING)) endSlice();
  }
  if (!requireVirtual8086Iopl()) return;
  serialise();
  if (!(systemFlags() & NT) || !usesDescriptors()) returnFromFrame(i.operandSize);
  else if (longModeActive()) raiseGp(0);
  else enterTask(<u32>readTss(0, 2), BY_RETURN);
  // Only a careful step clears RF again. Without breakpoints RF has no effect, so it is not set.
  if (!hasBreakpoints()) store<u32>(SYSTEM_FLAGS, systemFlags() & ~RF);
}

export function defineInterruptForms(): void {
  form("CC", "int3", "", int3, "ends system");
  form("CD", "int", "Ib", int, "ends system");
  form("CE", "into", "", into, "i64 ends system");
  form("F1", "int1", "", int1, "ends system");
  form("CF", "iret", "", iret, "ends system");
  form("62", "bound", "Gv Ma", bound, "i64");
  form("0F 0B", "ud2", "", undefinedInstruction, "ends");
  form("0F B9", "ud1", "Gv Ev", undefinedInstruction, "ends");
  form("0F FF", "ud0", "Gv Ev", undefinedInstruction, "ends");
}
