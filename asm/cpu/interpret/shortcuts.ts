// Shortcuts: the commonest cases of 64-bit code, which the interpreter's loop runs itself. The decoder chooses the
// shortcut once. The loop then needs no call, and none of the handler's tests of sizes and operands, which the host
// processor cannot predict. A shortcut never faults: if the TLB misses or a target is not canonical, it leaves the
// instruction to the handler.

import { RIP, RSP } from "../../../src/abi/vp";
import { HostAddress } from "../../mmu/host";
import { lookUp, READ, WRITE } from "../../mmu/tlb";
import { IN_MEMORY, Instruction, PREFIX_LOCK } from "../decode/instruction";
import { formAt, formsNamed } from "../decode/table";
import { condition, KIND_ADD, KIND_SUB, setFlagsFrom, setLogicFlags } from "../state/flags";
import { activeTlb } from "../state/mode";
import { FS, isCanonical, readRegister, signExtend, sizeMask } from "../state/registers";
import { wholeOffset } from "./operands";

// Unless a shortcut's name mentions memory, its operands are registers or an immediate.
const enum Shortcut {
  None,
  Nothing,
  Move,
  ZeroExtend,
  SignExtend,
  Load,
  LoadSigned,
  Store8,
  Store4,
  Address,
  Add,
  Subtract,
  And,
  Or,
  Xor,
  Compare,
  CompareMemory,
  CompareWithMemory,
  Test,
  TestMemory,
  Push,
  Pop,
  Jump,
  JumpIf,
  Call,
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
  offer("cmp", Shortcut.Compare);
  offer("test", Shortcut.Test);
  offer("push", Shortcut.Push);
  offer("pop", Shortcut.Pop);
  offer("jmp", Shortcut.Jump);
  offer("jcc", Shortcut.JumpIf);
  offer("call", Shortcut.Call);
  offer("ret", Shortcut.Return);
}

function withMemory(i: Instruction, offered: u32): u32 {
  if (i.addressSize != 8 || i.segment >= FS || i.prefixes & PREFIX_LOCK) return Shortcut.None;
  const isFirst = i.first == IN_MEMORY;
  if (offered == Shortcut.Compare) return isFirst ? Shortcut.CompareMemory : Shortcut.CompareWithMemory;
  if (offered == Shortcut.Test) return Shortcut.TestMemory;
  if (i.size < 4) return Shortcut.None;
  if (offered == Shortcut.Move && isFirst) return i.size == 8 ? Shortcut.Store8 : Shortcut.Store4;
  if (offered == Shortcut.Move || offered == Shortcut.ZeroExtend) return Shortcut.Load;
  if (offered == Shortcut.SignExtend) return Shortcut.LoadSigned;
  return offered == Shortcut.Address ? offered : Shortcut.None;
}

/** Chooses the shortcut for an instruction of 64-bit code. */
export function chooseShortcut(i: Instruction): u32 {
  const offered = formAt(i.form).shortcut;
  if (offered <= <u32>Shortcut.Nothing) return offered;
  if (i.first == IN_MEMORY || i.second == IN_MEMORY) return withMemory(i, offered);
  if (offered == Shortcut.Compare || offered == Shortcut.Test) return offered;
  if (offered < <u32>Shortcut.Push) return i.size >= 4 ? offered : Shortcut.None;
  const isIndirect = (offered == Shortcut.Jump || offered == Shortcut.Call) && !i.isImmediate(i.first);
  return i.operandSize == 8 && !isIndirect ? offered : Shortcut.None;
}

/** Returns the operand's host address, or zero if the TLB misses. Eight bytes can be read there, whatever the operand's size. */
@inline function source(i: Instruction): usize {
  return lookUp(activeTlb, wholeOffset(i), 8, READ);
}

@inline function setFirst(i: Instruction, value: u64): void {
  store<u64>(i.first, value & sizeMask(i.size));
}

@inline function setFromLogic(i: Instruction, result: u64): void {
  setLogicFlags(i.size, result);
  setFirst(i, result);
}

@inline function tryPush(value: u64): bool {
  const top = load<u64>(RSP) - 8;
  const host = lookUp(activeTlb, top, 8, WRITE);
  if (!host) return false;
  store<u64>(host, value);
  store<u64>(RSP, top);
  return true;
}

/** The caller has already set RIP to `next`. Returns false, with nothing changed, if the handler has to run instead. */
@inline export function takeShortcut(i: Instruction, next: u64): bool {
  let host: HostAddress = 0;
  switch (i.shortcut) {
    case Shortcut.Nothing:
      return true;
    case Shortcut.Move:
      setFirst(i, load<u64>(i.second));
      return true;
    case Shortcut.ZeroExtend:
      setFirst(i, readRegister(i.second, i.secondSize));
      return true;
    case Shortcut.SignExtend:
      setFirst(i, signExtend(load<u64>(i.second), i.secondSize));
      return true;
    case Shortcut.Load:
      if (!(host = source(i))) return false;
      store<u64>(i.first, load<u64>(host) & sizeMask(i.secondSize));
      return true;
    case Shortcut.LoadSigned:
      if (!(host = source(i))) return false;
      setFirst(i, signExtend(load<u64>(host), i.secondSize));
      return true;
    case Shortcut.Store8:
      if (!(host = lookUp(activeTlb, wholeOffset(i), 8, WRITE))) return false;
      store<u64>(host, load<u64>(i.second));
      return true;
    case Shortcut.Store4:
      if (!(host = lookUp(activeTlb, wholeOffset(i), 4, WRITE))) return false;
      store<u32>(host, load<u32>(i.second));
      return true;
    case Shortcut.Address:
      setFirst(i, wholeOffset(i));
      return true;
    case Shortcut.Add:
      setFlagsFrom(KIND_ADD, i.size, load<u64>(i.first), load<u64>(i.second));
      setFirst(i, load<u64>(i.first) + load<u64>(i.second));
      return true;
    case Shortcut.Subtract:
      setFlagsFrom(KIND_SUB, i.size, load<u64>(i.first), load<u64>(i.second));
      setFirst(i, load<u64>(i.first) - load<u64>(i.second));
      return true;
    case Shortcut.And:
      setFromLogic(i, load<u64>(i.first) & load<u64>(i.second));
      return true;
    case Shortcut.Or:
      setFromLogic(i, load<u64>(i.first) | load<u64>(i.second));
      return true;
    case Shortcut.Xor:
      setFromLogic(i, load<u64>(i.first) ^ load<u64>(i.second));
      return true;
    case Shortcut.Compare:
      setFlagsFrom(KIND_SUB, i.size, load<u64>(i.first), load<u64>(i.second));
      return true;
    case Shortcut.CompareMemory:
      if (!(host = source(i))) return false;
      setFlagsFrom(KIND_SUB, i.size, load<u64>(host), load<u64>(i.second));
      return true;
    case Shortcut.CompareWithMemory:
      if (!(host = source(i))) return false;
      setFlagsFrom(KIND_SUB, i.size, load<u64>(i.first), load<u64>(host));
      return true;
    case Shortcut.Test:
      setLogicFlags(i.size, load<u64>(i.first) & load<u64>(i.second));
      return true;
    case Shortcut.TestMemory:
      if (!(host = source(i))) return false;
      setLogicFlags(i.size, load<u64>(host) & load<u64>(i.second));
      return true;
    case Shortcut.Push:
      return tryPush(load<u64>(i.first));
    case Shortcut.Pop:
      if (!(host = lookUp(activeTlb, load<u64>(RSP), 8, READ))) return false;
      store<u64>(RSP, load<u64>(RSP) + 8);
      store<u64>(i.first, load<u64>(host));
      return true;
    case Shortcut.Jump:
      if (!isCanonical(next + i.immediate)) return false;
      store<u64>(RIP, next + i.immediate);
      return true;
    case Shortcut.JumpIf:
      if (!isCanonical(next + i.immediate)) return false;
      store<u64>(RIP, next + (i.immediate & -(<i64>condition(i.opcode & 15))));
      return true;
    case Shortcut.Call:
      if (!isCanonical(next + i.immediate) || !tryPush(next)) return false;
      store<u64>(RIP, next + i.immediate);
      return true;
    case Shortcut.Return: {
      if (!(host = lookUp(activeTlb, load<u64>(RSP), 8, READ))) return false;
      const target = load<u64>(host);
      if (!isCanonical(target)) return false;
      store<u64>(RIP, target);
      store<u64>(RSP, load<u64>(RSP) + 8 + i.immediate);
      return true;
    }
    default:
      return false;
  }
}
