// The local APIC's timer. Undivided, it counts nanoseconds.

import { APIC_DIVIDE, APIC_INITIAL_COUNT, APIC_LVT_TIMER, APIC_TIMER_DEADLINE, COUNT_TIMER_EXPIRIES } from "../../../src/abi/hv-vp";
import { count } from "../../cpu/state/registers";
import { guestNow } from "../shared/clock";
import { apicRegister, LVT_MASKED, requestInterrupt, setApicRegister } from "./apic";
import { arm, nextTick, takeExpired } from "./deadlines";

export const LVT_PERIODIC: u32 = 1 << 17;

function divideShift(): u64 {
  const divide = apicRegister(APIC_DIVIDE);
  return (((divide & 3) | ((divide >> 1) & 4)) + 1) & 7;
}

function period(): u64 {
  return <u64>apicRegister(APIC_INITIAL_COUNT) << divideShift();
}

export function countDownFrom(ticks: u32): void {
  if (ticks) arm(APIC_TIMER_DEADLINE, guestNow() + (<u64>ticks << divideShift()));
  else store<u64>(APIC_TIMER_DEADLINE, 0);
}

export function setInitialCount(ticks: u32): void {
  setApicRegister(APIC_INITIAL_COUNT, ticks);
  countDownFrom(ticks);
}

export function setDivide(value: u32): void {
  const remaining = currentCount();
  setApicRegister(APIC_DIVIDE, value);
  countDownFrom(remaining);
}

export function currentCount(): u32 {
  const time = guestNow();
  // A guest that sees the count run out must also see the interrupt.
  expireApicTimer(time);
  const deadline = load<u64>(APIC_TIMER_DEADLINE);
  if (!deadline) return 0;
  // The deadline of a very short period lies several periods ahead.
  return <u32>(((deadline - time - 1) % period()) >> divideShift()) + 1;
}

export function expireApicTimer(time: u64): void {
  const expired = takeExpired(APIC_TIMER_DEADLINE, time);
  if (!expired) return;
  count(COUNT_TIMER_EXPIRIES);
  const entry = apicRegister(APIC_LVT_TIMER);
  if (entry & LVT_PERIODIC) arm(APIC_TIMER_DEADLINE, nextTick(expired, period(), time));
  if (!(entry & LVT_MASKED)) requestInterrupt(entry & 0xff);
}
