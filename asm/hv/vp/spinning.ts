// The ways in which a guest says that it waits for another processor. That one may need this processor's core or turn.

import { endSlice } from "../../cpu/state/slice";
import { otherVps, takesTurns } from "../shared/processors";

/** This many PAUSEs in one slice take longer than a running processor holds a lock. */
const PARALLEL_SPINS: u32 = 2048;
/** With turns, no other processor is running, so spinning is of no use. */
const SPINS_IN_TURN: u32 = 32;

export const KEEP_RUNNING: u32 = 0;
export const GIVE_WAY: u32 = 1;
/** Sleep until an interrupt arrives, even one that the guest does not take. */
export const IDLE: u32 = 2;

let spins: u32 = 0;
let wish: u32 = KEEP_RUNNING;

export function giveWay(): void {
  if (!otherVps) return;
  wish = GIVE_WAY;
  endSlice();
}

export function noteSpin(): void {
  if (++spins == (takesTurns ? SPINS_IN_TURN : PARALLEL_SPINS)) giveWay();
}

export function beginIdle(): void {
  wish = IDLE;
  endSlice();
}

/** What the guest asked for in the slice that has just ended. */
@inline export function takeWish(): u32 {
  const taken = wish;
  wish = KEEP_RUNNING;
  spins = 0;
  return taken;
}
