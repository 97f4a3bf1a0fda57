// How an instruction or a device ends the present slice early. The run loop gives each slice a budget of instructions,
// and looks at interrupts and at the platform only when that budget is used up.

import { BUDGET, INTERRUPT_WAITING, NMI_BLOCKED, NMI_PENDING, RIP, SECOND_NMI_PENDING, SHADOW_RIP } from "../../../src/abi/vp";
import { leaveBlock } from "./mode";

let pendingExit: u32 = 0;
/** The part of the budget that `endSlice` has taken away. No instruction used it, so the counters leave it out. */
export let forfeited: i32 = 0;

@inline export function clearForfeited(): void {
  forfeited = 0;
}

/** Makes the run loop look at the platform and at interrupts after this instruction. */
export function endSlice(): void {
  forfeited += load<i32>(BUDGET);
  store<i32>(BUDGET, 0);
  leaveBlock();
}

/** Makes `run` return after this instruction, with one of the `EXIT_*` reasons. */
export function stopProcessor(reason: u32): void {
  pendingExit = reason;
  endSlice();
}

/** Returns the reason that `stopProcessor` was given, or zero, and forgets it. */
@inline export function takePendingExit(): u32 {
  const reason = pendingExit;
  pendingExit = 0;
  return reason;
}

export function raiseNmi(): void {
  if (load<u8>(NMI_PENDING) && !load<u8>(NMI_BLOCKED)) store<u8>(SECOND_NMI_PENDING, 1);
  store<u8>(NMI_PENDING, 1);
  endSlice();
}

/** Call it when RFLAGS.IF may have been set. */
@inline export function interruptsEnabled(): void {
  if (load<u8>(INTERRUPT_WAITING)) endSlice();
}

/** Lets the next instruction run before any interrupt is taken. */
@inline export function shadowNextInstruction(): void {
  store<u64>(SHADOW_RIP, load<u64>(RIP));
}
