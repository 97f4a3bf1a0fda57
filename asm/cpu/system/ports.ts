// Port I/O, and the TSS's bitmap that guards it.

import { RAX, RCX, RDI, RDX, RSI } from "../../../src/abi/vp";
import { portRead, portWrite } from "../../hv/platform";
import { probeWrite, readSystem } from "../../mmu/access";
import { linearAddress } from "../../mmu/segment";
import { WRITE } from "../../mmu/tlb";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { advance, elementSize, readElement, repeat, storeElement } from "../interpret/string";
import { faulted } from "../state/fault";
import { systemFlags, VM } from "../state/flags";
import { ES, readRegister, segmentAt, segmentAttributes, TR, writeRegister } from "../state/registers";
import { tableAddress, tableHolds, TYPE_WIDE } from "./descriptor";
import { hasIoPrivilege, permits } from "./privilege";
import { watchPort } from "./watch";

const TSS_BITMAP_OFFSET: u32 = 0x66;

function bitmapAllows(port: u32, size: u32): bool {
  const tss = segmentAt(TR);
  if (!(segmentAttributes(TR) & TYPE_WIDE) || !tableHolds(tss, TSS_BITMAP_OFFSET, 2)) return false;
  const offset = <u32>readSystem(tableAddress(tss, TSS_BITMAP_OFFSET), 2) + (port >> 3);
  if (!tableHolds(tss, offset, 2)) return false;
  return !((<u32>readSystem(tableAddress(tss, offset), 2) >> (port & 7)) & ((1 << size) - 1));
}

function mayUsePort(port: u32, size: u32): bool {
  return (hasIoPrivilege() && !(systemFlags() & VM)) || bitmapAllows(port, size);
}

/** Returns false if this or an earlier step has faulted. */
function requirePort(port: u32, size: u32): bool {
  permits(mayUsePort(port, size));
  watchPort(port, size);
  return !faulted();
}

function input(i: Instruction): void {
  const port = <u32>load<u16>(i.second);
  if (!requirePort(port, i.size)) return;
  const value = portRead(port, i.size);
  if (!faulted()) writeRegister(RAX, i.size, value);
}

function output(i: Instruction): void {
  const port = <u32>load<u16>(i.first);
  if (requirePort(port, i.secondSize)) portWrite(port, i.secondSize, <u32>readRegister(RAX, i.secondSize));
}

function inputElement(i: Instruction): void {
  const port = <u32>load<u16>(RDX);
  const size = elementSize(i);
  if (!requirePort(port, size)) return;
  // A read takes the value from the device, so the store must not fault after it.
  probeWrite(linearAddress(ES, readRegister(RDI, i.addressSize), size, WRITE), size);
  if (!faulted()) storeElement(i, portRead(port, size));
}

function outputElement(i: Instruction): void {
  const port = <u32>load<u16>(RDX);
  const size = elementSize(i);
  if (!requirePort(port, size)) return;
  const value = <u32>readElement(i, i.segment, RSI);
  if (faulted()) return;
  portWrite(port, size, value);
  if (!faulted()) advance(i, RSI, size);
}

/** No port is wider than four bytes, so REX.W means nothing. */
@inline function limitSize(i: Instruction): void {
  i.operandSize = min<u8>(i.operandSize, 4);
}

/** INS and OUTS need permission for the port even when their count is zero. */
function permitsEmptyString(i: Instruction): bool {
  return readRegister(RCX, i.addressSize) != 0 || permits(mayUsePort(load<u16>(RDX), elementSize(i)));
}

function ins(i: Instruction): void {
  limitSize(i);
  if (permitsEmptyString(i)) repeat(i, inputElement);
}

function outs(i: Instruction): void {
  limitSize(i);
  if (permitsEmptyString(i)) repeat(i, outputElement);
}

export function definePortForms(): void {
  form("E4", "in", "Ab Ib", input, "system");
  form("E5", "in", "Az Ib", input, "system");
  form("EC", "in", "Ab DX", input, "system");
  form("ED", "in", "Az DX", input, "system");
  form("E6", "out", "Ib Ab", output, "system");
  form("E7", "out", "Ib Az", output, "system");
  form("EE", "out", "DX Ab", output, "system");
  form("EF", "out", "DX Az", output, "system");
  form("6C", "insb", "", ins, "system");
  form("6D", "ins", "", ins, "system");
  form("6E", "outsb", "", outs, "system");
  form("6F", "outs", "", outs, "system");
}
