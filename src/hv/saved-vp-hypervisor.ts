// The hypervisor's state of one processor: its APIC, SynIC and timers. `view` is that of the processor's `Registers`.

import { create } from "@bufbuild/protobuf";
import * as abi from "../abi/hv-vp.ts";
import { checkState } from "../base/saved-state.ts";
import { readFields, readWords, writeFields, writeWords } from "./fields.ts";
import { type ApicState, ApicStateSchema, type HypervisorState, SynicStateSchema, type TimerState, TimerStateSchema } from "./state_pb.ts";
import type { SynicQueues } from "./synic-queues.ts";

const SYNIC = {
  control: ["u64", abi.SYNIC_CONTROL],
  eventPage: ["u64", abi.SYNIC_EVENT_PAGE],
  messagePage: ["u64", abi.SYNIC_MESSAGE_PAGE],
  messagesDelivered: ["u64", abi.COUNT_MESSAGES],
} as const;

const TIMER = {
  config: ["u64", abi.TIMER_CONFIG],
  count: ["u64", abi.TIMER_VALUE],
  deadline: ["u64", abi.TIMER_DEADLINE],
  undelivered: ["u64", abi.TIMER_UNDELIVERED],
} as const;

const APIC = {
  base: ["u64", abi.APIC_BASE],
  timerDeadline: ["u64", abi.APIC_TIMER_DEADLINE],
  errors: ["u32", abi.APIC_ERRORS],
} as const;
const APIC_REGISTERS = 64;

export type Timer = Omit<TimerState, "$typeName" | "$unknown">;
export type Apic = Omit<ApicState, "$typeName" | "$unknown">;
type VpHypervisorState = Pick<HypervisorState, "vpAssistPage" | "synic" | "timers" | "apic">;

export function saveApic(view: DataView): ApicState {
  const registers = Array.from({ length: APIC_REGISTERS }, (_, index) => view.getUint32(abi.APIC_PAGE + index * 16, true));
  return create(ApicStateSchema, { ...readFields(view, APIC), registers });
}

export function restoreApic(view: DataView, apic: Apic): void {
  checkState(apic.registers.length === APIC_REGISTERS, "the number of the APIC's registers");
  checkState(apic.timerDeadline === 0n || apic.registers[abi.APIC_INITIAL_COUNT / 16] !== 0, "the APIC's timer");
  writeFields(view, APIC, apic);
  apic.registers.forEach((value, index) => view.setUint32(abi.APIC_PAGE + index * 16, value, true));
}

export function saveTimers(view: DataView): Timer[] {
  return Array.from({ length: abi.TIMER_COUNT }, (_, index) => readFields(view, TIMER, abi.SYNTHETIC_TIMERS + index * abi.TIMER_SIZE));
}

export function restoreTimers(view: DataView, timers: readonly Timer[]): void {
  checkState(timers.length === abi.TIMER_COUNT, "the number of timers");
  checkState(
    timers.every(({ count, deadline }) => count > 0n || deadline === 0n),
    "a timer's deadline",
  );
  timers.forEach((timer, index) => writeFields(view, TIMER, timer, abi.SYNTHETIC_TIMERS + index * abi.TIMER_SIZE));
}

export function saveVpHypervisor(view: DataView, queues: SynicQueues): VpHypervisorState {
  const sints = readWords(view, abi.SINTS, abi.SINT_COUNT).map((register, sint) => ({ register, ...queues.undelivered(sint) }));
  return {
    vpAssistPage: view.getBigUint64(abi.VP_ASSIST_PAGE, true),
    synic: create(SynicStateSchema, { ...readFields(view, SYNIC), sints }),
    timers: saveTimers(view).map((timer) => create(TimerStateSchema, timer)),
    apic: saveApic(view),
  };
}

/** The processor must have just been reset. */
export function restoreVpHypervisor(view: DataView, queues: SynicQueues, { vpAssistPage, synic, timers, apic }: VpHypervisorState): void {
  checkState(apic, "the interrupt controllers");
  checkState(synic?.sints.length === abi.SINT_COUNT, "the number of SINTs");
  view.setBigUint64(abi.VP_ASSIST_PAGE, vpAssistPage, true);
  writeFields(view, SYNIC, synic);
  writeWords(
    view,
    abi.SINTS,
    synic.sints.map(({ register }) => register),
  );
  synic.sints.forEach((sint, index) => queues.restoreUndelivered(index, sint));
  restoreTimers(view, timers);
  restoreApic(view, apic);
}
