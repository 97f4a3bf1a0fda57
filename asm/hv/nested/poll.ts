// The work between two slices of a child's code. The parent's processor is parked meanwhile, so whatever concerns that one ends the run.

import { NEXT_DEADLINE } from "../../../src/abi/hv-vp";
import { ATTENTION, ATTENTION_EVENT, ATTENTION_HOLD, ATTENTION_INJECT, ATTENTION_MESSAGE } from "../../../src/abi/mailbox";
import { VP_WISH } from "../../../src/abi/nested";
import { guestTime, syncClock } from "../shared/clock";
import { childVp, inMailbox } from "../shared/guest";
import { expireApicTimer } from "../vp/apic-timer";
import { NEVER } from "../vp/deadlines";
import { isWoken, takeInjected } from "../vp/delivery";
import { deliverMessages } from "../vp/messages";
import { IDLE, KEEP_RUNNING } from "../vp/spinning";
import { deliverEvents } from "../vp/synic";
import { expireSyntheticTimers } from "../vp/synthetic-timers";

/** The machine's time at which the run ends. */
let runEnd: u64 = 0;
/** The child has not had a slice in this run. It gets one, or a parent that is always due would never let it move. */
let isFresh: bool = false;

export function limitChildRun(end: u64): void {
  runEnd = end;
  isFresh = true;
}

/** Returns whether the run loop must return to its host. */
export function pollChild(wish: u32): bool {
  const attention = inMailbox(ATTENTION);
  const bits = atomic.load<u32>(attention) ? atomic.xchg<u32>(attention, 0) : 0;
  if (bits & ATTENTION_INJECT) takeInjected();
  if (bits & ATTENTION_MESSAGE) deliverMessages();
  if (bits & ATTENTION_EVENT) deliverEvents();
  const machineTime = syncClock();
  const time = guestTime(machineTime);
  if (time >= load<u64>(NEXT_DEADLINE)) {
    store<u64>(NEXT_DEADLINE, NEVER);
    expireSyntheticTimers(time);
    expireApicTimer(time);
  }
  const isDue = machineTime >= runEnd && !isFresh;
  isFresh = false;
  if (bits & ATTENTION_HOLD || isDue || atomic.load<u32>(ATTENTION)) return true;
  if (wish == KEEP_RUNNING || (wish == IDLE && isWoken())) return false;
  store<u32>(childVp, wish, VP_WISH);
  return true;
}
