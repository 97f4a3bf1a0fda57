// Shortcuts: the commonest cases of 64-bit code, which the interpreter's loop runs itself. The decoder chooses the
// shortcut once. The loop then needs no call, and none of the handler's tests of sizes and operands, which the host
// processor cannot predict.

import { IN_MEMORY, Instruction, PREFIX_LOCK } from "../decode/instruction";
import { formAt, formsNamed } from "../decode/table";
import { CONDITION_EQUAL } from "../state/flags";
import { mode, MODE_NO_VECTORS } from "../state/mode";
import { FS } from "../state/registers";
import { requiresAlignment } from "../vector/forms";
import { isXmm, usesMmx } from "../vector/operands";
import { countMask } from "./shift";

// Unless a shortcut's name says otherwise, its operands are registers or an immediate. There are at most FIRST_HANDLER.
export const enum Shortcut {
  None,
  Nothing,
  Move,
  Move8,
  ZeroExtend,
  SignExtend,
  Load,
  LoadSigned,
  Store8,
  Store4,
  Store1,
  Address,
  Add,
  AddMemory,
  AddToMemory,
  Subtract,
  And,
  Or,
  Xor,
  ShiftLeft,
  ShiftRight,
  ShiftSigned,
  MoveIf,
  SetIf,
  Compare,
  CompareMemory,
  CompareWithMemory,
  Test,
  TestMemory,
  Push,
  Pop,
  VectorMove,
  VectorXor,
  /** From eight bytes of a register, or of memory. */
  VectorMove8,
  VectorLoad8,
  VectorLoad,
  VectorLoadAligned,
  VectorStore,
  VectorStoreAligned,
  // The rest end their block.
  Jump,
  JumpToRegister,
  JumpToMemory,
  JumpIf,
  JumpIfEqual,
  Call,
  CallRegister,
  Return,
}

function offer(mnemonics: string, shortcut: Shortcut): void {
  const rows = formsNamed(mnemonics);
  for (let index = 0; index < rows.length; index++) rows[index].shortcut = shortcut;
}

/** Call it while the table has only the integer rows, because some later rows have the same mnemonics. */
export function defineShortcuts(): void {
  offer("nop prefetch prefetchw", Shortcut.Nothing);
  offer("mov", Shortcut.Move);
  offer("movzx", Shortcut.ZeroExtend);
  offer("movsx movsxd", Shortcut.SignExtend);
  offer("lea", Shortcut.Address);
  offer("add", Shortcut.Add);
  offer("sub", Shortcut.Subtract);
  offer("and", Shortcut.And);
  offer("or", Shortcut.Or);
  offer("xor", Shortcut.Xor);
  offer("shl", Shortcut.ShiftLeft);
  offer("shr", Shortcut.ShiftRight);
  offer("sar", Shortcut.ShiftSigned);
  offer("cmovcc", Shortcut.MoveIf);
  offer("setcc", Shortcut.SetIf);
  offer("cmp", Shortcut.Compare);
  offer("test", Shortcut.Test);
  offer("push", Shortcut.Push);
  offer("pop", Shortcut.Pop);
  offer("jmp", Shortcut.Jump);
  offer("jcc", Shortcut.JumpIf);
  offer("call", Shortcut.Call);
  offer("ret", Shortcut.Return);
}

/** The same for SSE's rows. Compilers use these to copy and to clear structures. */
export function defineVectorShortcuts(): void {
  offer("movups movupd movdqu movaps movapd movdqa", Shortcut.VectorMove);
  offer("pxor xorps xorpd", Shortcut.VectorXor);
  offer("movq", Shortcut.VectorMove8);
}

function withVectors(i: Instruction, offered: Shortcut): Shortcut {
  if (mode() & MODE_NO_VECTORS || usesMmx(i)) return Shortcut.None;
  if (offered == Shortcut.VectorMove8) {
    if (i.first == IN_MEMORY) return Shortcut.Store8;
    return i.second == IN_MEMORY ? Shortcut.VectorLoad8 : isXmm(i.first) ? offered : Shortcut.Move8;
  }
  if (i.first != IN_MEMORY && i.second != IN_MEMORY) return offered;
  if (offered == Shortcut.VectorXor) return Shortcut.None;
  if (i.first == IN_MEMORY) return requiresAlignment(i) ? Shortcut.VectorStoreAligned : Shortcut.VectorStore;
  return requiresAlignment(i) ? Shortcut.VectorLoadAligned : Shortcut.VectorLoad;
}

function withMemory(i: Instruction, offered: Shortcut): Shortcut {
  const isFirst = i.first == IN_MEMORY;
  if (offered == Shortcut.Compare) return isFirst ? Shortcut.CompareMemory : Shortcut.CompareWithMemory;
  if (offered == Shortcut.Test) return Shortcut.TestMemory;
  if (offered == Shortcut.Move && isFirst && i.size == 1) return Shortcut.Store1;
  if (i.size < 4) return Shortcut.None;
  if (offered == Shortcut.Move && isFirst) return i.size == 8 ? Shortcut.Store8 : Shortcut.Store4;
  if (offered == Shortcut.Move || offered == Shortcut.ZeroExtend) return Shortcut.Load;
  if (offered == Shortcut.SignExtend) return Shortcut.LoadSigned;
  if (offered == Shortcut.Add) return isFirst ? Shortcut.AddToMemory : Shortcut.AddMemory;
  if (offered == Shortcut.Jump && i.size == 8) return Shortcut.JumpToMemory;
  return offered == Shortcut.Address ? offered : Shortcut.None;
}

function withRegisters(i: Instruction, offered: Shortcut): Shortcut {
  if (offered == Shortcut.Compare || offered == Shortcut.Test || offered == Shortcut.SetIf) return offered;
  if (offered >= Shortcut.ShiftLeft && offered <= Shortcut.ShiftSigned) {
    if (!i.isImmediate(i.second) || !i.immediate || <u64>i.immediate > <u64>countMask(i.size)) return Shortcut.None;
  }
  if (offered == Shortcut.Move && i.size == 8) return Shortcut.Move8;
  if (offered < Shortcut.Push) return i.size >= 4 ? offered : Shortcut.None;
  if (i.operandSize != 8) return Shortcut.None;
  if (offered == Shortcut.JumpIf && (i.opcode & 14) == CONDITION_EQUAL) return Shortcut.JumpIfEqual;
  if (i.isImmediate(i.first)) return offered;
  if (offered == Shortcut.Jump) return Shortcut.JumpToRegister;
  return offered == Shortcut.Call ? Shortcut.CallRegister : offered;
}

/** Gives an instruction of 64-bit code its shortcut, if it has one. The last of a block gets only one that ends the block. */
export function chooseShortcut(i: Instruction, isLast: bool): void {
  let shortcut = <Shortcut>formAt(i.form).shortcut;
  const inMemory = i.first == IN_MEMORY || i.second == IN_MEMORY;
  if (shortcut > Shortcut.Nothing && inMemory && (i.addressSize != 8 || i.segment >= FS || i.prefixes & PREFIX_LOCK)) return;
  if (shortcut >= Shortcut.VectorMove && shortcut < Shortcut.Jump) shortcut = withVectors(i, shortcut);
  else if (shortcut > Shortcut.Nothing) shortcut = inMemory ? withMemory(i, shortcut) : withRegisters(i, shortcut);
  if (shortcut >= (isLast ? Shortcut.Jump : Shortcut.Nothing)) i.dispatch = <u16>shortcut;
}
