// The work between two slices of guest code: reading the mailbox, expiring the timers, and sleeping.

import { LONGEST_SLEEP_MS, THROTTLE } from "../../../src/abi/hv-shared";
import { COUNT_HALTS, GUEST_REQUEST, NEXT_DEADLINE, REQUEST_NONE } from "../../../src/abi/hv-vp";
import {
  ATTENTION, ATTENTION_EVENT, ATTENTION_FLUSH_TLB, ATTENTION_HOLD, ATTENTION_INJECT, ATTENTION_IRQ, ATTENTION_MESSAGE, ATTENTION_SERIAL,
} from "../../../src/abi/mailbox";
import { count } from "../../cpu/state/registers";
import { answerShootdown } from "../../mmu/shootdown";
import { syncClock } from "../shared/clock";
import { takeVmmLines } from "../shared/ioapic";
import { expireUartTimers, idleUarts, isOutputStalled, refreshUarts } from "../shared/uart";
import { hasInterrupt, takeInjected } from "./apic";
import { expireApicTimer } from "./apic-timer";
import { NEVER } from "./deadlines";
import { deliverMessages } from "./messages";
import { deliverEvents } from "./synic";
import { expireSyntheticTimers } from "./synthetic-timers";

const LONGEST_SLEEP: u64 = <u64>LONGEST_SLEEP_MS * 1_000_000;
/** A throttled processor runs for this many nanoseconds at a time. */
const THROTTLED_TURN: u64 = 1_000_000;

let turnEnd: u64 = 0;

/** Returns whether the VMM wants the processor held. */
function takeAttention(): bool {
  if (!atomic.load<u32>(ATTENTION)) return false;
  const bits = atomic.and<u32>(ATTENTION, ATTENTION_HOLD);
  if (bits & ATTENTION_IRQ) takeVmmLines();
  if (bits & ATTENTION_INJECT) takeInjected();
  if (bits & ATTENTION_MESSAGE) deliverMessages();
  if (bits & ATTENTION_EVENT) deliverEvents();
  if (bits & ATTENTION_SERIAL) refreshUarts();
  if (bits & ATTENTION_FLUSH_TLB) answerShootdown();
  return (bits & ATTENTION_HOLD) != 0;
}

function expireTimers(): void {
  const time = syncClock();
  if (time < load<u64>(NEXT_DEADLINE)) return;
  // Each timer that stays armed lowers this value again.
  store<u64>(NEXT_DEADLINE, NEVER);
  expireSyntheticTimers(time);
  expireApicTimer(time);
  expireUartTimers(time);
}

function throttle(percent: u32): void {
  // After a reset the clock is far behind the end of the last turn, and the difference wraps the same way.
  if (turnEnd - syncClock() <= THROTTLED_TURN) return;
  atomic.wait<i32>(THROTTLE, percent, (THROTTLED_TURN * percent) / (100 - percent));
  turnEnd = syncClock() + THROTTLED_TURN;
}

/** Returns whether the run loop must return to its host. */
export function pollPlatform(): bool {
  const percent = atomic.load<u32>(THROTTLE);
  if (percent) throttle(percent);
  let held = takeAttention();
  while (!held && isOutputStalled()) {
    idleUarts();
    atomic.wait<i32>(ATTENTION, 0, LONGEST_SLEEP);
    syncClock();
    held = takeAttention();
  }
  expireTimers();
  return held || load<u32>(GUEST_REQUEST) != <u32>REQUEST_NONE;
}

/** For a halted processor: sleeps until the next deadline, or until the VMM calls for its attention. */
export function sleep(): void {
  count(COUNT_HALTS);
  idleUarts();
  const time = syncClock();
  const deadline = load<u64>(NEXT_DEADLINE);
  if (!hasInterrupt() && deadline > time) atomic.wait<i32>(ATTENTION, 0, min(deadline - time, LONGEST_SLEEP));
}
