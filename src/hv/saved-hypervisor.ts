// The hypervisor's state, read from and written to the shared memory while the processor is paused.

import { create } from "@bufbuild/protobuf";
import { checkState } from "../base/saved-state.ts";
import { readFields, readWords, writeFields, writeWords } from "./fields.ts";
import * as abi from "../abi/hv.ts";
import {
  type ApicState,
  ApicStateSchema,
  type HypervisorState,
  HypervisorStateSchema,
  type TimerState,
  type UartState,
  UartStateSchema,
} from "./state_pb.ts";
import type { SynicHost } from "./synic-host.ts";

const GENERAL = {
  time: ["u64", abi.CLOCK_NOW],
  tscOffset: ["u64", abi.TSC_OFFSET],
  tscPageSequence: ["u32", abi.TSC_PAGE_SEQUENCE],
  guestOsId: ["u64", abi.GUEST_OS_ID],
  hypercallPage: ["u64", abi.HYPERCALL_PAGE],
  tscPage: ["u64", abi.TSC_PAGE],
  vpAssistPage: ["u64", abi.VP_ASSIST_PAGE],
  tscInvariantControl: ["u64", abi.TSC_INVARIANT_CONTROL],
} as const;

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

const IOAPIC = {
  select: ["u32", abi.IOAPIC_SELECT],
  id: ["u32", abi.IOAPIC_ID],
  levels: ["u32", abi.IOAPIC_LEVELS],
  deviceLevels: ["u32", abi.IRQ_LEVELS],
  appliedLevels: ["u32", abi.IOAPIC_VMM_LEVELS],
  rises: ["u32", abi.IRQ_RISES],
} as const;

const UART = {
  ier: ["u8", abi.UART_IER],
  fcr: ["u8", abi.UART_FCR],
  lcr: ["u8", abi.UART_LCR],
  mcr: ["u8", abi.UART_MCR],
  scratch: ["u8", abi.UART_SCRATCH],
  divisor: ["u16", abi.UART_DIVISOR],
  modemChanges: ["u8", abi.UART_MODEM_CHANGES],
  emptyLatched: ["bool", abi.UART_EMPTY_LATCHED],
  busy: ["bool", abi.UART_BUSY],
  usesRts: ["bool", abi.UART_USES_RTS],
  statusPolls: ["u8", abi.UART_STATUS_POLLS],
  burst: ["u32", abi.UART_BURST],
  burstDeadline: ["u64", abi.UART_BURST_DEADLINE],
} as const;
const LOOPBACK_SIZE = 16;

export type Timer = Omit<TimerState, "$typeName" | "$unknown">;
export type Apic = Omit<ApicState, "$typeName" | "$unknown">;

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
  checkState(timers.every(({ count, deadline }) => count > 0n || deadline === 0n), "a timer's deadline");
  timers.forEach((timer, index) => writeFields(view, TIMER, timer, abi.SYNTHETIC_TIMERS + index * abi.TIMER_SIZE));
}

function saveUart(view: DataView, index: number): UartState {
  const base = abi.UARTS + index * abi.UART_SIZE;
  const loopback = new Uint8Array(view.buffer, base + abi.UART_LOOPBACK_FIFO, view.getUint8(base + abi.UART_LOOPBACK_COUNT));
  return create(UartStateSchema, { ...readFields(view, UART, base), loopback: loopback.slice() });
}

function restoreUart(view: DataView, uart: UartState, index: number): void {
  const base = abi.UARTS + index * abi.UART_SIZE;
  checkState(uart.loopback.length <= LOOPBACK_SIZE, "a UART's FIFO");
  writeFields(view, UART, uart, base);
  view.setUint8(base + abi.UART_LOOPBACK_COUNT, uart.loopback.length);
  new Uint8Array(view.buffer).set(uart.loopback, base + abi.UART_LOOPBACK_FIFO);
}

export function saveHypervisor(view: DataView, synic: SynicHost): HypervisorState {
  const sints = readWords(view, abi.SINTS, abi.SINT_COUNT).map((register, sint) => ({ register, ...synic.undelivered(sint) }));
  return create(HypervisorStateSchema, {
    ...readFields(view, GENERAL),
    crashParameters: readWords(view, abi.CRASH_PARAMETERS, abi.CRASH_PARAMETER_COUNT),
    synic: { ...readFields(view, SYNIC), sints },
    timers: saveTimers(view),
    apic: saveApic(view),
    ioapic: { ...readFields(view, IOAPIC), entries: readWords(view, abi.IOAPIC_ENTRIES, abi.IOAPIC_PINS) },
    uarts: Array.from({ length: abi.UART_COUNT }, (_, index) => saveUart(view, index)),
  });
}

/** The hypervisor must have just been reset. */
export function restoreHypervisor(view: DataView, host: SynicHost, state: HypervisorState): void {
  const { synic, apic, ioapic, uarts, crashParameters } = state;
  checkState(apic && ioapic?.entries.length === abi.IOAPIC_PINS, "the interrupt controllers");
  checkState(synic?.sints.length === abi.SINT_COUNT, "the number of SINTs");
  checkState(uarts.length === abi.UART_COUNT, "the number of UARTs");
  checkState(crashParameters.length === abi.CRASH_PARAMETER_COUNT, "the number of crash parameters");
  writeFields(view, GENERAL, state);
  writeWords(view, abi.CRASH_PARAMETERS, crashParameters);
  writeFields(view, SYNIC, synic);
  writeWords(view, abi.SINTS, synic.sints.map(({ register }) => register));
  synic.sints.forEach((sint, index) => host.restoreUndelivered(index, sint));
  restoreTimers(view, state.timers);
  restoreApic(view, apic);
  writeFields(view, IOAPIC, ioapic);
  writeWords(view, abi.IOAPIC_ENTRIES, ioapic.entries);
  uarts.forEach((uart, index) => restoreUart(view, uart, index));
}
