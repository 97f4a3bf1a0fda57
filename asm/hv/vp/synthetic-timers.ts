// Hyper-V's four timers. A one-shot count is an absolute reference time; a periodic count is the period.

import {
  COUNT_TIMER_EXPIRIES, SYNTHETIC_TIMERS, TIMER_CONFIG, TIMER_COUNT, TIMER_DEADLINE, TIMER_SIZE, TIMER_UNDELIVERED, TIMER_VALUE,
} from "../../../src/abi/hv-vp";
import { MESSAGE_PAYLOAD, MESSAGE_SIZE, MESSAGE_TYPE } from "../../../src/abi/mailbox";
import { count } from "../../cpu/state/registers";
import { guestNow, REFERENCE_UNIT, referenceTime } from "../shared/clock";
import { requestInterrupt } from "./apic";
import { arm, nextTick, takeExpired } from "./deadlines";
import { announceMessage, claimSlot } from "./synic";

const ENABLED: u64 = 1;
const PERIODIC: u64 = 2;
const AUTO_ENABLE: u64 = 8;
const DIRECT: u64 = 1 << 12;
const CONFIG_BITS: u64 = 0xf_1fff;
const TIMER_EXPIRED_MESSAGE: u32 = 0x8000_0010;
const PAYLOAD_SIZE: u8 = 24;
/** Over a century, and small enough that sums of nanoseconds cannot overflow. */
const LONGEST_COUNT: u64 = 1 << 55;
const COUNT: u32 = TIMER_COUNT;

function timerAt(index: u32): usize {
  return SYNTHETIC_TIMERS + index * TIMER_SIZE;
}

function sintOf(config: u64): u32 {
  return <u32>(config >> 16) & 0xf;
}

function nanosecondsOf(timer: usize): u64 {
  return min(load<u64>(timer, TIMER_VALUE), LONGEST_COUNT) * REFERENCE_UNIT;
}

function restart(timer: usize, requested: u64): void {
  const hasTarget = (requested & DIRECT) != 0 || sintOf(requested) != 0;
  const config = hasTarget ? requested : requested & ~ENABLED;
  store<u64>(timer, config, TIMER_CONFIG);
  store<u64>(timer, 0, TIMER_DEADLINE);
  store<u64>(timer, 0, TIMER_UNDELIVERED);
  const nanoseconds = nanosecondsOf(timer);
  if (!(config & ENABLED) || !nanoseconds) return;
  arm(timer + TIMER_DEADLINE, config & PERIODIC ? guestNow() + nanoseconds : nanoseconds);
}

/** `register` counts the MSRs: each timer has its configuration, then its count. */
export function readTimerMsr(register: u32): u64 {
  return load<u64>(timerAt(register >> 1) + (register & 1 ? TIMER_VALUE : TIMER_CONFIG));
}

/** Returns false if the write must fault. */
export function writeTimerMsr(register: u32, value: u64): bool {
  const timer = timerAt(register >> 1);
  if (!(register & 1)) {
    if (value & ~CONFIG_BITS) return false;
    restart(timer, value);
    return true;
  }
  const config = load<u64>(timer, TIMER_CONFIG);
  store<u64>(timer, value, TIMER_VALUE);
  if (!value) restart(timer, config & ~ENABLED);
  else restart(timer, config & AUTO_ENABLE ? config | ENABLED : config);
  return true;
}

function deliverMessage(index: u32): void {
  const timer = timerAt(index);
  const expired = load<u64>(timer, TIMER_UNDELIVERED);
  if (!expired) return;
  const sint = sintOf(load<u64>(timer, TIMER_CONFIG));
  const slot = claimSlot(sint);
  if (!slot) return;
  memory.fill(slot, 0, MESSAGE_PAYLOAD);
  store<u8>(slot, PAYLOAD_SIZE, MESSAGE_SIZE);
  const payload = slot + MESSAGE_PAYLOAD;
  store<u64>(payload, index);
  store<u64>(payload, expired / REFERENCE_UNIT, 8);
  store<u64>(payload, referenceTime(), 16);
  store<u32>(slot, TIMER_EXPIRED_MESSAGE, MESSAGE_TYPE);
  store<u64>(timer, 0, TIMER_UNDELIVERED);
  announceMessage(sint);
}

export function deliverTimerMessages(): void {
  for (let index: u32 = 0; index < COUNT; index++) deliverMessage(index);
}

export function expireSyntheticTimers(time: u64): void {
  for (let index: u32 = 0; index < COUNT; index++) {
    const timer = timerAt(index);
    const expired = takeExpired(timer + TIMER_DEADLINE, time);
    if (!expired) continue;
    count(COUNT_TIMER_EXPIRIES);
    const config = load<u64>(timer, TIMER_CONFIG);
    if (config & PERIODIC) arm(timer + TIMER_DEADLINE, nextTick(expired, nanosecondsOf(timer), time));
    else store<u64>(timer, config & ~ENABLED, TIMER_CONFIG);
    if (config & DIRECT) {
      requestInterrupt(<u32>(config >> 4) & 0xff);
    } else {
      store<u64>(timer, expired, TIMER_UNDELIVERED);
      deliverMessage(index);
    }
  }
}
