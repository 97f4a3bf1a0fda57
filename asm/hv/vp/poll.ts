// The work between two slices of guest code: reading the mailbox, expiring the timers, and sleeping.

import { CLOCK_NOW, DORMANT, LONGEST_SLEEP_MS, THROTTLE } from "../../../src/abi/hv-shared";
import { CHILD_DEADLINE, COUNT_HALTS, GUEST_REQUEST, NEXT_DEADLINE, REQUEST_NONE } from "../../../src/abi/hv-vp";
import {
  ATTENTION, ATTENTION_CHILDREN, ATTENTION_EVENT, ATTENTION_FLUSH_TLB, ATTENTION_HOLD, ATTENTION_INJECT, ATTENTION_IRQ, ATTENTION_MESSAGE,
  ATTENTION_SERIAL,
} from "../../../src/abi/mailbox";
import { count } from "../../cpu/state/registers";
import { answerShootdown } from "../../mmu/shootdown";
import { serveChildren, waitWhile } from "../host";
import { pollChild } from "../nested/poll";
import { syncClock } from "../shared/clock";
import { lockDevices, unlockDevices } from "../shared/device-lock";
import { child } from "../shared/guest";
import { takeVmmLines } from "../shared/ioapic";
import { ofVp, otherVps, takesTurns, thisVp, vpCount, vpIndex } from "../shared/processors";
import { turnQueueLength } from "../shared/turns";
import { expireUartTimers, idleUarts, isOutputStalled, refreshUarts } from "../shared/uart";
import { hasInterrupt } from "./apic";
import { expireApicTimer } from "./apic-timer";
import { NEVER, takeExpired } from "./deadlines";
import { hasNmi, isWoken, takeInjected } from "./delivery";
import { noteHalt, pollWhileHalted } from "./halt-polling";
import { deliverMessages } from "./messages";
import { answerRequests, comeBack, goAway } from "./presence";
import { GIVE_WAY, IDLE, takeWish } from "./spinning";
import { deliverEvents } from "./synic";
import { expireSyntheticTimers } from "./synthetic-timers";

const LONGEST_SLEEP: u64 = <u64>LONGEST_SLEEP_MS * 1_000_000;
/** A throttled processor runs for this many nanoseconds at a time. */
const THROTTLED_TURN: u64 = 1_000_000;
/** When processors take turns, one may keep another waiting for this many nanoseconds. */
const SHARED_TURN: u64 = 500_000;
/** WebAssembly cannot yield its core, so a processor that spins sleeps for this long. An interrupt ends the sleep. */
const DOZE: u64 = 20_000;
/** Only the first processor hears when the VMM has read a UART's output. The others look again after this long. */
const STALL: u64 = 1_000_000;
const ONE_WAKING: u32 = 0x100;

let throttledTurnEnd: u64 = 0;
let sharedTurnEnd: u64 = 0;

/** Returns whether the VMM wants the processor held. */
function takeAttention(): bool {
  if (!atomic.load<u32>(ATTENTION)) return false;
  const bits = atomic.and<u32>(ATTENTION, ATTENTION_HOLD);
  if (bits & (ATTENTION_IRQ | ATTENTION_SERIAL)) {
    lockDevices();
    if (bits & ATTENTION_IRQ) takeVmmLines();
    if (bits & ATTENTION_SERIAL) refreshUarts();
    unlockDevices();
  }
  if (bits & ATTENTION_INJECT) takeInjected();
  if (bits & ATTENTION_MESSAGE) deliverMessages();
  if (bits & ATTENTION_EVENT) deliverEvents();
  if (bits & ATTENTION_CHILDREN) serveChildren();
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
  if (takeExpired(CHILD_DEADLINE, time)) serveChildren();
  lockDevices();
  expireUartTimers(time);
  unlockDevices();
}

/** Sleeps while the word has this value, for at most this many nanoseconds. Even with none, it passes the turn on. */
function rest(word: usize, value: u32, longest: u64): void {
  goAway();
  if (longest) waitWhile(word, value, <f64>longest / 1e6);
  comeBack();
  if (takesTurns) sharedTurnEnd = syncClock() + SHARED_TURN;
}

function restUntilDeadline(longest: u64): void {
  const time = syncClock();
  const deadline = load<u64>(NEXT_DEADLINE);
  if (deadline > time) rest(ATTENTION, 0, min(deadline - time, longest));
}

function throttle(percent: u32): void {
  // After a reset the clock is far behind the end of the last turn, and the difference wraps the same way.
  if (throttledTurnEnd - syncClock() <= THROTTLED_TURN) return;
  rest(THROTTLE, percent, (THROTTLED_TURN * percent) / (100 - percent));
  throttledTurnEnd = syncClock() + THROTTLED_TURN;
}

function shareHost(givesWay: bool): void {
  if (takesTurns && turnQueueLength() > 1) {
    if (givesWay || sharedTurnEnd - load<u64>(CLOCK_NOW) > SHARED_TURN) rest(ATTENTION, 0, 0);
  } else if (givesWay && !child) {
    restUntilDeadline(DOZE);
  }
}

function noteIdle(): void {
  lockDevices();
  idleUarts();
  unlockDevices();
}

/** Returns whether the run loop must return to its host. */
export function pollPlatform(): bool {
  const percent = atomic.load<u32>(THROTTLE);
  if (percent) throttle(percent);
  const wish = takeWish();
  if (otherVps) {
    answerRequests();
    shareHost(wish == GIVE_WAY);
  }
  if (child) return pollChild(wish);
  let held = takeAttention();
  while (!held && isOutputStalled()) {
    noteIdle();
    rest(ATTENTION, 0, vpIndex ? STALL : LONGEST_SLEEP);
    syncClock();
    held = takeAttention();
  }
  expireTimers();
  // A guest must expect the idle state to end early, so a pause ends it, and it is no part of the saved state.
  while (wish == IDLE && !held && !isWoken()) {
    sleep();
    held = takeAttention();
    expireTimers();
  }
  return held || load<u32>(GUEST_REQUEST) != <u32>REQUEST_NONE;
}

/** For a halted processor: sleeps until the next deadline, or until another thread calls for its attention. */
export function sleep(): void {
  count(COUNT_HALTS);
  noteIdle();
  if (hasInterrupt() || hasNmi()) return;
  // One of several processors may have the core that another needs, and cannot tell.
  if (otherVps) return restUntilDeadline(LONGEST_SLEEP);
  const start = syncClock();
  pollWhileHalted(max(load<u64>(NEXT_DEADLINE), start) - start);
  restUntilDeadline(LONGEST_SLEEP);
  noteHalt(syncClock() - start);
}

function hasMail(): bool {
  for (let vp: u32 = 0; vp < vpCount; vp++) if (atomic.load<u32>(ofVp(vp, ATTENTION)) & ATTENTION_INJECT) return true;
  return false;
}

/**
 * For a processor that has halted with interrupts off, or that waits for a start-up IPI. It sleeps as `sleep` does, unless
 * every processor is in such a state. It then returns true, since none is left to wake another.
 */
export function lieDormant(): bool {
  if (!otherVps) return true;
  noteIdle();
  if (hasNmi()) return false;
  const dormant = atomic.or<u32>(DORMANT, thisVp) | thisVp;
  const isLast = (dormant & otherVps) == otherVps && !hasMail() && atomic.load<u32>(DORMANT) == dormant;
  if (!isLast) restUntilDeadline(LONGEST_SLEEP);
  atomic.add<u32>(DORMANT, ONE_WAKING - thisVp);
  return isLast;
}
