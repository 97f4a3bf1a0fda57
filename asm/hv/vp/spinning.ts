// The ways in which a guest says that it waits for another processor. That one may need this processor's core or turn.

import { WISH_TO_GIVE_WAY, WISH_TO_IDLE } from "../../../src/abi/nested";
import { endSlice } from "../../cpu/state/slice";
import { child } from "../shared/guest";
import { otherVps, takesTurns } from "../shared/processors";

/** This many PAUSEs in one slice take longer than a running processor holds a lock. */
const PARALLEL_SPINS: u32 = 2048;
/** With turns, no other processor is running, so spinning is of no use. */
const SPINS_IN_TURN: u32 = 32;
/** The processor that a child's waits for may or may not be running. */
const SPINS_IN_CHILD: u32 = 256;

export const KEEP_RUNNING: u32 = 0;
export const GIVE_WAY: u32 = WISH_TO_GIVE_WAY;
/** Sleep until an interrupt arrives, even one that the guest does not take. */
export const IDLE: u32 = WISH_TO_IDLE;

let spins: u32 = 0;
let wish: u32 = KEEP_RUNNING;

export function giveWay(): void {
  if (!otherVps && !child) return;
  wish = GIVE_WAY;
  endSlice();
}

export function noteSpin(): void {
  if (++spins == (child ? SPINS_IN_CHILD : takesTurns ? SPINS_IN_TURN : PARALLEL_SPINS)) giveWay();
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
