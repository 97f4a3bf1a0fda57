// The one interface for locked operations: instructions with a LOCK prefix, XCHG with memory, fences, and the walk's
// updates of page tables.
//
// The decoder gives every locked instruction the handler `runLocked`, and the JIT asks `mayTranslateLocked` about each.
// Both let the instruction read and then write its operand with plain accesses. That is atomic only while no other
// processor uses the same memory, and these two functions are the places to change when one does.

import { GPR, RSP } from "../../src/abi/vp";
import { Instruction, PREFIX_LOCK } from "../cpu/decode/instruction";
import { formAt } from "../cpu/decode/table";
import { HostAddress } from "./host";

const FENCE = memory.data(4, 4);

/** Orders this thread's accesses as other threads see them. AssemblyScript 0.28 cannot compile `atomic.fence`. */
export function fence(): void {
  atomic.add<u32>(FENCE, 0);
}

/** Sets bits in a byte of guest memory without undoing another thread's write. The caller has called `noteWrite`. */
@inline export function setBitsLocked(host: HostAddress, bits: u8): void {
  atomic.or<u8>(host, bits);
}

/**
 * Guests use a locked operation on the stack as a cheap MFENCE. Devices run on other threads, so such an
 * instruction has to be a fence on the host too.
 */
@inline function isBarrier(i: Instruction): bool {
  return (i.prefixes & PREFIX_LOCK) != 0 && i.base == RSP - GPR;
}

/** The handler of every locked instruction. The form's own handler does the arithmetic. */
export function runLocked(i: Instruction): void {
  call_indirect<void>(formAt(i.form).handler, i);
  if (isBarrier(i)) fence();
}

@inline export function isLocked(i: Instruction): bool {
  return i.handler == runLocked.index;
}

/** Whether the JIT may emit the code of a locked instruction's unlocked form. If not, translated code calls `runLocked`. */
@inline export function mayTranslateLocked(i: Instruction): bool {
  return !isBarrier(i);
}
