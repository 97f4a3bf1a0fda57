// The turn: the right to be the only processor that runs. Processors get it in the order in which they asked.

import { NEXT_TICKET, SERVED_TICKET, TICKET_BELLS } from "../../../src/abi/hv-shared";
import { MAX_SLOTS } from "../../../src/abi/memory";
import { FOREVER, waitWhile } from "../host";
import { isParallel } from "./processors";

/** Processors that run in parallel hold the turn for one instruction, so a short spin often saves a sleep. */
const SPINS: u32 = 2000;

export let hasTurn: bool = false;

@inline function bellOf(ticket: u32): usize {
  return TICKET_BELLS + ((ticket & (MAX_SLOTS - 1)) << 2);
}

/** How many processors have the turn or wait for it. */
@inline export function turnQueueLength(): u32 {
  const served = atomic.load<u32>(SERVED_TICKET);
  return atomic.load<u32>(NEXT_TICKET) - served;
}

export function takeTurn(): void {
  const ticket = atomic.add<u32>(NEXT_TICKET, 1);
  for (let spin: u32 = isParallel ? 0 : SPINS; ; spin++) {
    const rung = atomic.load<i32>(bellOf(ticket));
    if (atomic.load<u32>(SERVED_TICKET) == ticket) break;
    if (spin >= SPINS) waitWhile(bellOf(ticket), rung, FOREVER);
  }
  hasTurn = true;
}

export function passTurn(): void {
  hasTurn = false;
  const next = atomic.add<u32>(SERVED_TICKET, 1) + 1;
  if (atomic.load<u32>(NEXT_TICKET) == next) return;
  atomic.add<i32>(bellOf(next), 1);
  atomic.notify(bellOf(next));
}
