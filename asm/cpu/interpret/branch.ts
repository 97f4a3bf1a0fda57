// Near jumps, calls and returns. In 64-bit mode they ignore an operand-size prefix, as on Intel's processors.

import { RCX, RIP } from "../../../src/abi/vp";
import { Instruction } from "../decode/instruction";
import { form } from "../decode/table";
import { faulted } from "../state/fault";
import { condition, CONDITION_EQUAL } from "../state/flags";
import { readRegister, sizeMask, writeRegister } from "../state/registers";
import { checkTarget, jumpTo, moveStack, push, readFirst, readStack } from "./operands";

@inline function relativeTarget(i: Instruction): u64 {
  return (load<u64>(RIP) + i.immediate) & sizeMask(i.operandSize);
}

function jump(i: Instruction): void {
  jumpTo(relativeTarget(i));
}

function jumpIf(i: Instruction): void {
  if (condition(i.opcode & 15)) jumpTo(relativeTarget(i));
}

@inline function call(i: Instruction, target: u64): void {
  if (!checkTarget(target)) return;
  push(i.operandSize, load<u64>(RIP));
  store<u64>(RIP, target);
}

function returnNear(i: Instruction): void {
  jumpTo(readStack(0, i.operandSize));
  moveStack(i.immediate + i.operandSize);
}

/** LOOPNE, LOOPE and LOOP. */
function loop(i: Instruction): void {
  const left = readRegister(RCX, i.addressSize) - 1;
  if (left && (i.opcode == 0xe2 || condition(CONDITION_EQUAL) == (i.opcode == 0xe1))) jump(i);
  if (!faulted()) writeRegister(RCX, i.addressSize, left);
}

function jumpIfNoCount(i: Instruction): void {
  if (!readRegister(RCX, i.addressSize)) jump(i);
}

export function defineBranchForms(): void {
  form("EB", "jmp", "Jb", jump, "f64 ends");
  form("E9", "jmp", "Jz", jump, "f64 ends");
  form("FF /4", "jmp", "Ev", (i: Instruction): void => jumpTo(readFirst(i)), "f64 ends");
  form("70+cc", "jcc", "Jb", jumpIf, "f64 ends");
  form("0F 80+cc", "jcc", "Jz", jumpIf, "f64 ends");
  form("E8", "call", "Jz", (i: Instruction): void => call(i, relativeTarget(i)), "f64 ends");
  form("FF /2", "call", "Ev", (i: Instruction): void => call(i, readFirst(i)), "f64 ends");
  form("C3", "ret", "", returnNear, "f64 ends");
  form("C2", "ret", "Iw", returnNear, "f64 ends");
  form("E0", "loopne", "Jb", loop, "f64 ends");
  form("E1", "loope", "Jb", loop, "f64 ends");
  form("E2", "loop", "Jb", loop, "f64 ends");
  form("E3", "jrcxz", "Jb", jumpIfNoCount, "f64 ends");
}
