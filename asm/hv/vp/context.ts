// Moves one processor's registers, APIC, SynIC and timers out of the arena, and another's in. Generated code names the arena's
// addresses, so whichever guest is to run must be there. A place for such a state is laid out as the start of an arena is.
//
// Another thread may read a processor's APIC at any time. So `PLACE` in the processor's mailbox always names a complete copy,
// and changes only between the making of one copy and the end of the other.

import { ARENA, MAILBOX, SECOND_STATE, VP_BASE, VP_HV_BASE } from "../../../src/abi/arena";
import { HELD_RFLAGS, VP_HV_STATE_END } from "../../../src/abi/hv-vp";
import { PLACE } from "../../../src/abi/mailbox";
import { BUDGET, VP_STATE_END } from "../../../src/abi/vp";
import { readRflags, writeRflags } from "../../cpu/state/flags";
import { updateMode } from "../../cpu/state/mode";
import { endSlice } from "../../cpu/state/slice";

function copyState(to: usize, from: usize): void {
  memory.copy(to + (VP_BASE - ARENA), from + (VP_BASE - ARENA), VP_STATE_END - VP_BASE);
  memory.copy(to + (VP_HV_BASE - ARENA), from + (VP_HV_BASE - ARENA), VP_HV_STATE_END - VP_HV_BASE);
}

function setPlace(mailbox: usize, place: u32): void {
  const word = mailbox + (PLACE - MAILBOX);
  atomic.store<u64>(word, (((atomic.load<u64>(word) >> 32) + 1) << 32) | <u64>place);
}

function moveOut(to: usize): void {
  endSlice();
  store<u64>(HELD_RFLAGS, readRflags());
  copyState(to, ARENA);
}

function moveIn(from: usize): void {
  copyState(ARENA, from);
  store<i32>(BUDGET, 0);
  writeRflags(load<u64>(HELD_RFLAGS));
  updateMode();
  endSlice();
}

/** Parks the arena's own processor, and loads the state at `home`, whose mailbox is given. The caller sees to the TLBs. */
export function borrowArena(home: usize, mailbox: usize): void {
  moveOut(SECOND_STATE);
  setPlace(MAILBOX, SECOND_STATE + 1);
  moveIn(home);
  setPlace(mailbox, ARENA + 1);
}

export function returnArena(home: usize, mailbox: usize): void {
  moveOut(home);
  setPlace(mailbox, 0);
  moveIn(SECOND_STATE);
  setPlace(MAILBOX, 0);
}
