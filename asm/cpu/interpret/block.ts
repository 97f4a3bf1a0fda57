// The interpreter's loop: takes each decoded instruction's shortcut, or calls its handler. A shortcut never faults. If the
// TLB misses or a target is not canonical, it leaves the instruction to the handler.
//
// The engine makes every `return` of an inlined function, and every `&&`, into a value that it then tests again. So the
// code here is kept flat.

import { BUDGET, COUNT_INTERPRETED, FAULTED, FLAG_A, FLAG_B, FLAG_OPERATION, RIP, RSP } from "../../../src/abi/vp";
import { Block } from "../../code/blocks";
import { hostOf, misses, READ, WRITE } from "../../mmu/tlb";
import { Instruction, INSTRUCTION_SIZE } from "../decode/instruction";
import { handlerOf } from "../decode/table";
import { faulted } from "../state/fault";
import { condition, inlineCondition, KIND_ADD, KIND_LEFT, KIND_RIGHT, KIND_SUB, setFlagsFrom } from "../state/flags";
import { activeTlb } from "../state/mode";
import { count, isCanonical, signExtend } from "../state/registers";
import { wholeOffset } from "./operands";
import { Shortcut } from "./shortcuts";

const MASKS = memory.data<u64>([0, 0xff, 0xffff, 0, 0xffff_ffff, 0, 0, 0, 0xffff_ffff_ffff_ffff]);

@inline function cut(value: u64, size: u32): u64 {
  return value & load<u64>(size << 3, MASKS);
}

@inline function setFirst(i: Instruction, value: u64): void {
  store<u64>(i.first, cut(value, i.size));
}

@inline function addTo(i: Instruction, a: u64, b: u64): void {
  setFirst(i, a + b);
  setFlagsFrom(KIND_ADD, i.size, a, b);
}

/** Logic sets the flags as a comparison with zero would, so a branch has only one kind to expect. */
@inline function testResult(i: Instruction, result: u64): void {
  setFlagsFrom(KIND_SUB, i.size, result, 0);
}

@inline function setFromLogic(i: Instruction, result: u64): void {
  setFirst(i, result);
  testResult(i, result);
}

@inline function setFromShift(i: Instruction, kind: u32, result: u64, before: u64): void {
  setFirst(i, result);
  setFlagsFrom(kind, i.size, result, before);
}

@inline function charge(instructions: u32): void {
  store<i32>(BUDGET, load<i32>(BUDGET) - instructions);
  count(COUNT_INTERPRETED, instructions);
}

/** The handler of this instruction has faulted, or wants the block left. */
function stopAt(block: Block, i: Instruction, rip: u64): void {
  if (faulted()) store<u64>(RIP, rip - i.length);
  charge(<u32>(changetype<usize>(i.next) - changetype<usize>(block.instructions)) / INSTRUCTION_SIZE);
}

/** Runs the block, which must not be empty. After a fault, RIP is that of the instruction that raised it. */
@inline export function interpretBlock(block: Block): void {
  let rip = load<u64>(RIP);
  let tlb = activeTlb;
  for (let i = block.instructions; ; i = i.next) {
    rip += i.length;
    store<u64>(RIP, rip);
    // A case that breaks goes on to the handler. Loads take eight bytes, whatever the operand's size.
    switch (<u32>i.dispatch) {
      case Shortcut.Nothing:
        continue;
      case Shortcut.Move:
        store<u64>(i.first, <u64>load<u32>(i.second));
        continue;
      case Shortcut.Move8:
        store<u64>(i.first, load<u64>(i.second));
        continue;
      case Shortcut.ZeroExtend:
        store<u64>(i.first, cut(load<u64>(i.second), i.secondSize));
        continue;
      case Shortcut.SignExtend:
        setFirst(i, signExtend(load<u64>(i.second), i.secondSize));
        continue;
      case Shortcut.Load: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        store<u64>(i.first, cut(load<u64>(hostOf(tlb, address)), i.secondSize));
        continue;
      }
      case Shortcut.LoadSigned: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        setFirst(i, signExtend(load<u64>(hostOf(tlb, address)), i.secondSize));
        continue;
      }
      case Shortcut.Store8: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, WRITE)) break;
        store<u64>(hostOf(tlb, address), load<u64>(i.second));
        continue;
      }
      case Shortcut.Store4: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 4, WRITE)) break;
        store<u32>(hostOf(tlb, address), load<u32>(i.second));
        continue;
      }
      case Shortcut.Store1: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 1, WRITE)) break;
        store<u8>(hostOf(tlb, address), load<u8>(i.second));
        continue;
      }
      case Shortcut.Address:
        setFirst(i, wholeOffset(i));
        continue;
      case Shortcut.Add:
        addTo(i, load<u64>(i.first), load<u64>(i.second));
        continue;
      case Shortcut.AddMemory: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        addTo(i, load<u64>(i.first), load<u64>(hostOf(tlb, address)));
        continue;
      }
      case Shortcut.AddToMemory: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, WRITE)) break;
        const host = hostOf(tlb, address);
        const a = load<u64>(host);
        const b = load<u64>(i.second);
        if (i.size == 8) store<u64>(host, a + b);
        else store<u32>(host, <u32>(a + b));
        setFlagsFrom(KIND_ADD, i.size, a, b);
        continue;
      }
      case Shortcut.Subtract: {
        const a = load<u64>(i.first);
        const b = load<u64>(i.second);
        setFirst(i, a - b);
        setFlagsFrom(KIND_SUB, i.size, a, b);
        continue;
      }
      case Shortcut.And:
        setFromLogic(i, load<u64>(i.first) & load<u64>(i.second));
        continue;
      case Shortcut.Or:
        setFromLogic(i, load<u64>(i.first) | load<u64>(i.second));
        continue;
      case Shortcut.Xor:
        setFromLogic(i, load<u64>(i.first) ^ load<u64>(i.second));
        continue;
      case Shortcut.ShiftLeft: {
        const before = load<u64>(i.first) << <u64>(i.immediate - 1);
        setFromShift(i, KIND_LEFT, before << 1, before);
        continue;
      }
      case Shortcut.ShiftRight: {
        const before = cut(load<u64>(i.first), i.size) >> <u64>(i.immediate - 1);
        setFromShift(i, KIND_RIGHT, before >> 1, before);
        continue;
      }
      case Shortcut.ShiftSigned: {
        const before = signExtend(load<u64>(i.first), i.size) >> (i.immediate - 1);
        setFromShift(i, KIND_RIGHT, before >> 1, before);
        continue;
      }
      case Shortcut.MoveIf: {
        const holds = condition(i.opcode & 15);
        setFirst(i, load<u64>(select<u32>(i.second, i.first, holds)));
        continue;
      }
      case Shortcut.SetIf:
        store<u8>(i.first, condition(i.opcode & 15));
        continue;
      case Shortcut.Compare:
        setFlagsFrom(KIND_SUB, i.size, load<u64>(i.first), load<u64>(i.second));
        continue;
      case Shortcut.CompareMemory: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        setFlagsFrom(KIND_SUB, i.size, load<u64>(hostOf(tlb, address)), load<u64>(i.second));
        continue;
      }
      case Shortcut.CompareWithMemory: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        setFlagsFrom(KIND_SUB, i.size, load<u64>(i.first), load<u64>(hostOf(tlb, address)));
        continue;
      }
      case Shortcut.Test:
        testResult(i, load<u64>(i.first) & load<u64>(i.second));
        continue;
      case Shortcut.TestMemory: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        testResult(i, load<u64>(hostOf(tlb, address)) & load<u64>(i.second));
        continue;
      }
      case Shortcut.Push: {
        const top = load<u64>(RSP) - 8;
        if (misses(tlb, top, 8, WRITE)) break;
        store<u64>(hostOf(tlb, top), load<u64>(i.first));
        store<u64>(RSP, top);
        continue;
      }
      case Shortcut.Pop: {
        const top = load<u64>(RSP);
        if (misses(tlb, top, 8, READ)) break;
        store<u64>(RSP, top + 8);
        store<u64>(i.first, load<u64>(hostOf(tlb, top)));
        continue;
      }
      case Shortcut.VectorMove:
        v128.store(i.first, v128.load(i.second));
        continue;
      case Shortcut.VectorXor:
        v128.store(i.first, v128.xor(v128.load(i.first), v128.load(i.second)));
        continue;
      case Shortcut.VectorMove8:
        v128.store(i.first, v128.load64_zero(i.second));
        continue;
      case Shortcut.VectorLoad8: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        v128.store(i.first, v128.load64_zero(hostOf(tlb, address)));
        continue;
      }
      case Shortcut.VectorLoadAligned:
        if (wholeOffset(i) & 15) break;
      // falls through
      case Shortcut.VectorLoad: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 16, READ)) break;
        v128.store(i.first, v128.load(hostOf(tlb, address)));
        continue;
      }
      case Shortcut.VectorStoreAligned:
        if (wholeOffset(i) & 15) break;
      // falls through
      case Shortcut.VectorStore: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 16, WRITE)) break;
        v128.store(hostOf(tlb, address), v128.load(i.second));
        continue;
      }
      case Shortcut.Jump:
        if (!isCanonical(rip + i.immediate)) break;
        store<u64>(RIP, rip + i.immediate);
        return charge(block.length);
      case Shortcut.JumpToRegister: {
        const target = load<u64>(i.first);
        if (!isCanonical(target)) break;
        store<u64>(RIP, target);
        return charge(block.length);
      }
      case Shortcut.JumpToMemory: {
        const address = wholeOffset(i);
        if (misses(tlb, address, 8, READ)) break;
        const target = load<u64>(hostOf(tlb, address));
        if (!isCanonical(target)) break;
        store<u64>(RIP, target);
        return charge(block.length);
      }
      case Shortcut.JumpIf: {
        const target = rip + (i.immediate & -(<i64>inlineCondition(i.opcode & 15)));
        if (!isCanonical(target)) break;
        store<u64>(RIP, target);
        return charge(block.length);
      }
      case Shortcut.JumpIfEqual: {
        const size = load<u32>(FLAG_OPERATION) - KIND_SUB;
        if (size > 8) break;
        const taken = <u32>(cut(load<u64>(FLAG_A) ^ load<u64>(FLAG_B), size) == 0) ^ (i.opcode & 1);
        const target = rip + (i.immediate & -(<i64>taken));
        if (!isCanonical(target)) break;
        store<u64>(RIP, target);
        return charge(block.length);
      }
      case Shortcut.Call:
      case Shortcut.CallRegister: {
        const target = load<u64>(i.first) + select<u64>(rip, 0, i.dispatch == Shortcut.Call);
        const top = load<u64>(RSP) - 8;
        if (!isCanonical(target)) break;
        if (misses(tlb, top, 8, WRITE)) break;
        store<u64>(hostOf(tlb, top), rip);
        store<u64>(RSP, top);
        store<u64>(RIP, target);
        return charge(block.length);
      }
      case Shortcut.Return: {
        const top = load<u64>(RSP);
        if (misses(tlb, top, 8, READ)) break;
        const target = load<u64>(hostOf(tlb, top));
        if (!isCanonical(target)) break;
        store<u64>(RIP, target);
        store<u64>(RSP, top + 8 + i.immediate);
        return charge(block.length);
      }
    }
    call_indirect<void>(handlerOf(i), i);
    if (load<u16>(FAULTED)) return stopAt(block, i, rip);
    if (i.next == block.end) return charge(block.length);
    tlb = activeTlb;
  }
}
