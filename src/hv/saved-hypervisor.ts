// The hypervisor's state that all processors share, read and written while they are paused. `view` is of the whole memory.

import { create } from "@bufbuild/protobuf";
import * as abi from "../abi/hv-shared.ts";
import { checkState } from "../base/saved-state.ts";
import { readFields, readWords, writeFields, writeWords } from "./fields.ts";
import { type HypervisorState, HypervisorStateSchema, type UartState, UartStateSchema } from "./state_pb.ts";

const GENERAL = {
  time: ["u64", abi.CLOCK_NOW],
  tscOffset: ["u64", abi.TSC_OFFSET],
  tscPageSequence: ["u32", abi.TSC_PAGE_SEQUENCE],
  guestOsId: ["u64", abi.GUEST_OS_ID],
  hypercallPage: ["u64", abi.HYPERCALL_PAGE],
  tscPage: ["u64", abi.TSC_PAGE],
  tscInvariantControl: ["u64", abi.TSC_INVARIANT_CONTROL],
} as const;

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

export function saveSharedHypervisor(view: DataView): HypervisorState {
  return create(HypervisorStateSchema, {
    ...readFields(view, GENERAL),
    crashParameters: readWords(view, abi.CRASH_PARAMETERS, abi.CRASH_PARAMETER_COUNT),
    ioapic: { ...readFields(view, IOAPIC), entries: readWords(view, abi.IOAPIC_ENTRIES, abi.IOAPIC_PINS) },
    uarts: Array.from({ length: abi.UART_COUNT }, (_, index) => saveUart(view, index)),
  });
}

/** The hypervisor must have just been reset. */
export function restoreSharedHypervisor(view: DataView, state: HypervisorState): void {
  const { ioapic, uarts, crashParameters } = state;
  checkState(ioapic?.entries.length === abi.IOAPIC_PINS, "the interrupt controllers");
  checkState(uarts.length === abi.UART_COUNT, "the number of UARTs");
  checkState(crashParameters.length === abi.CRASH_PARAMETER_COUNT, "the number of crash parameters");
  writeFields(view, GENERAL, state);
  writeWords(view, abi.CRASH_PARAMETERS, crashParameters);
  writeFields(view, IOAPIC, ioapic);
  writeWords(view, abi.IOAPIC_ENTRIES, ioapic.entries);
  uarts.forEach((uart, index) => restoreUart(view, uart, index));
}
