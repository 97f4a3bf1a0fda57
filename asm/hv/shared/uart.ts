// Two 16550A UARTs. Their FIFOs are the rings that they share with the VMM, so clearing a FIFO discards
// nothing, and a byte leaves the input ring only when the guest means to read it. The caller of any
// function here that changes a UART holds the device lock.

import {
  CLOCK_NOW, DOORBELL_UART, SERIAL_RING_CAPACITY, SERIAL_RING_SIZE, SERIAL_RINGS, UART_BURST, UART_BURST_DEADLINE, UART_BUSY, UART_COUNT,
  UART_DIVISOR, UART_EMPTY_LATCHED, UART_FCR, UART_IER, UART_LCR, UART_LOOPBACK_COUNT, UART_LOOPBACK_FIFO, UART_MCR, UART_MODEM_CHANGES,
  UART_OUTPUT_DEADLINE, UART_SCRATCH, UART_SIZE, UART_STATUS_POLLS, UART_UNANNOUNCED, UART_USES_RTS, UARTS,
} from "../../../src/abi/hv-shared";
import { EXIT_SERIAL_FULL } from "../../../src/abi/mailbox";
import { RING_DATA, RING_READ, RING_WANTS_ROOM, RING_WRITE } from "../../../src/abi/ring";
import { endSlice } from "../../cpu/state/slice";
import { consumeEntry, ringLength } from "../ring";
import { arm, takeExpired } from "../vp/deadlines";
import { exitToVmm } from "../vp/vmm";
import { ringDoorbell } from "./doorbell";
import { setPin } from "./ioapic";
import { otherVps } from "./processors";

const COM1: u32 = 0x3f8;
const COM2: u32 = 0x2f8;
const COM1_IRQ: u32 = 4;
const COM2_IRQ: u32 = 3;
const COUNT: u32 = UART_COUNT;

// Registers, by their offset from the first port.
const DATA: u32 = 0;
const IER: u32 = 1;
const IIR_FCR: u32 = 2;
const LCR: u32 = 3;
const MCR: u32 = 4;
const LSR: u32 = 5;
const MSR: u32 = 6;
const SCRATCH: u32 = 7;

const IER_RECEIVED: u32 = 1;
const IER_EMPTY: u32 = 2;
const IER_MODEM: u32 = 8;
const IIR_MODEM: u32 = 0;
const IIR_NONE: u32 = 1;
const IIR_EMPTY: u32 = 2;
const IIR_RECEIVED: u32 = 4;
const IIR_TIMEOUT: u32 = 0xc;
const IIR_FIFOS: u32 = 0xc0;
const FCR_ENABLE: u32 = 1;
const FCR_CLEAR_RECEIVER: u32 = 2;
const FCR_TRIGGER: u32 = 0xc0;
const LCR_DIVISOR: u32 = 0x80;
const MCR_RTS: u32 = 2;
const MCR_LOOPBACK: u32 = 0x10;
const LSR_DATA_READY: u32 = 1;
const LSR_EMPTY: u32 = 0x60;
/** CTS, DSR and carrier. */
const MSR_CONNECTED: u32 = 0xb0;
const MSR_RING: u32 = 0x40;
const FIFO_SIZE: u32 = 16;
const DIVISOR_115200: u16 = 1;

const CAPACITY: u32 = SERIAL_RING_CAPACITY;
/** With this much output unread, the transmitter reports itself busy. */
const BUSY_LENGTH: u32 = CAPACITY - 0x4000;
/** Linux's console gives up on a busy transmitter after 10 ms. From here on the processor waits. */
const STALL_LENGTH: u32 = CAPACITY - 0x2000;
/** The VMM hears of output after this many bytes, after this many nanoseconds, or when the guest idles. */
const OUTPUT_BATCH: u32 = 0x4000;
const OUTPUT_DELAY: u64 = 4_000_000;
/**
 * After a burst, input waits until the guest idles or the pause ends. Without a gap Linux would never
 * leave its interrupt handler to empty its tty buffer or to lower RTS.
 */
const BURST_LENGTH: u32 = 4096;
const BURST_PAUSE: u64 = 20_000_000;
/**
 * Drivers read the status and the data once or twice to discard noise as they open or close a port.
 * With its interrupt off, a guest counts as listening only after this many reads of the status.
 */
const LISTENING_POLLS: u32 = 4;

/** A bit for each UART whose input this processor has read since it last idled. */
let readHere: u32 = 0;

@inline
function get(uart: u32, field: u32): u32 {
  return load<u8>(UARTS + uart * UART_SIZE + field);
}

@inline
function set(uart: u32, field: u32, value: u32): void {
  store<u8>(UARTS + uart * UART_SIZE + field, value);
}

@inline
function addressOf(uart: u32, field: u32): usize {
  return UARTS + uart * UART_SIZE + field;
}

function inputRing(uart: u32): usize {
  return SERIAL_RINGS + uart * 2 * SERIAL_RING_SIZE;
}

function outputRing(uart: u32): usize {
  return inputRing(uart) + SERIAL_RING_SIZE;
}

export function resetUarts(): void {
  for (let uart: u32 = 0; uart < COUNT; uart++) store<u16>(addressOf(uart, UART_DIVISOR), DIVISOR_115200);
}

/** Which UART has this port, or -1. */
export function uartAt(port: u32): i32 {
  const first = port & ~7;
  if (first == COM1) return 0;
  return first == COM2 ? 1 : -1;
}

function isLoopback(uart: u32): bool {
  return (get(uart, UART_MCR) & MCR_LOOPBACK) != 0;
}

function isListening(uart: u32): bool {
  if (!(get(uart, UART_IER) & IER_RECEIVED)) return get(uart, UART_STATUS_POLLS) >= LISTENING_POLLS;
  if (get(uart, UART_USES_RTS) && !(get(uart, UART_MCR) & MCR_RTS)) return false;
  return load<u32>(addressOf(uart, UART_BURST)) < BURST_LENGTH;
}

/** How many bytes the guest can read now. */
function receivable(uart: u32): u32 {
  if (isLoopback(uart)) return get(uart, UART_LOOPBACK_COUNT);
  return isListening(uart) ? ringLength(inputRing(uart)) : 0;
}

function receive(uart: u32): u32 {
  if (!receivable(uart)) return 0;
  if (isLoopback(uart)) {
    const fifo = addressOf(uart, UART_LOOPBACK_FIFO);
    const looped = load<u8>(fifo);
    memory.copy(fifo, fifo + 1, FIFO_SIZE - 1);
    set(uart, UART_LOOPBACK_COUNT, get(uart, UART_LOOPBACK_COUNT) - 1);
    return looped;
  }
  readHere |= 1 << uart;
  const ring = inputRing(uart);
  const byte = load<u8>(ring + (load<u32>(ring, RING_READ) & (CAPACITY - 1)), RING_DATA);
  consumeEntry(ring, CAPACITY, DOORBELL_UART + uart);
  const burst = load<u32>(addressOf(uart, UART_BURST)) + 1;
  store<u32>(addressOf(uart, UART_BURST), burst);
  if (burst == BURST_LENGTH) arm(addressOf(uart, UART_BURST_DEADLINE), load<u64>(CLOCK_NOW) + BURST_PAUSE);
  return byte;
}

function startBurst(uart: u32): void {
  store<u32>(addressOf(uart, UART_BURST), 0);
  store<u64>(addressOf(uart, UART_BURST_DEADLINE), 0);
  updateInterrupt(uart);
}

function announceOutput(uart: u32): void {
  if (!load<u32>(addressOf(uart, UART_UNANNOUNCED))) return;
  store<u32>(addressOf(uart, UART_UNANNOUNCED), 0);
  store<u64>(addressOf(uart, UART_OUTPUT_DEADLINE), 0);
  ringDoorbell(DOORBELL_UART + uart);
}

/** Makes the transmitter busy or ready by the output ring's length. While it is busy, the VMM reports each time that it reads. */
function updateTransmitter(uart: u32): void {
  const ring = outputRing(uart);
  if (ringLength(ring) >= BUSY_LENGTH) atomic.store<u32>(ring, 1, RING_WANTS_ROOM);
  // Read again: the VMM may have emptied the ring before it could see the request.
  const busy = ringLength(ring) >= BUSY_LENGTH;
  if (get(uart, UART_BUSY) && !busy) set(uart, UART_EMPTY_LATCHED, 1);
  set(uart, UART_BUSY, busy ? 1 : 0);
}

function send(uart: u32, byte: u32): void {
  const ring = outputRing(uart);
  const length = ringLength(ring);
  if (length >= CAPACITY) exitToVmm(EXIT_SERIAL_FULL, uart, 0, 0);
  if (length + 1 >= STALL_LENGTH) endSlice();
  const index = load<u32>(ring, RING_WRITE);
  store<u8>(ring + (index & (CAPACITY - 1)), byte, RING_DATA);
  atomic.store<u32>(ring, index + 1, RING_WRITE);
  const unannounced = load<u32>(addressOf(uart, UART_UNANNOUNCED)) + 1;
  store<u32>(addressOf(uart, UART_UNANNOUNCED), unannounced);
  if (unannounced == 1) arm(addressOf(uart, UART_OUTPUT_DEADLINE), load<u64>(CLOCK_NOW) + OUTPUT_DELAY);
  else if (unannounced == OUTPUT_BATCH) announceOutput(uart);
}

function transmit(uart: u32, byte: u32): void {
  const looped = get(uart, UART_LOOPBACK_COUNT);
  if (!isLoopback(uart)) {
    send(uart, byte);
  } else if (looped < FIFO_SIZE) {
    set(uart, UART_LOOPBACK_FIFO + looped, byte);
    set(uart, UART_LOOPBACK_COUNT, looped + 1);
  }
  // The write ends the interrupt, and the byte's departure raises it again. The guest thus sees a new edge.
  set(uart, UART_EMPTY_LATCHED, 0);
  updateInterrupt(uart);
  set(uart, UART_BUSY, 1);
  updateTransmitter(uart);
}

function modemLines(uart: u32): u32 {
  if (!isLoopback(uart)) return MSR_CONNECTED;
  // DTR feeds DSR, RTS feeds CTS, OUT1 feeds the ring indicator and OUT2 feeds the carrier.
  const control = get(uart, UART_MCR);
  return ((control & 1) << 5) | ((control & 2) << 3) | ((control & 0xc) << 4);
}

function setModemControl(uart: u32, value: u32): void {
  const before = modemLines(uart);
  set(uart, UART_MCR, value & 0x1f);
  const after = modemLines(uart);
  // The ring indicator reports only its trailing edge.
  const changes = (before ^ after) & ~(after & MSR_RING);
  set(uart, UART_MODEM_CHANGES, get(uart, UART_MODEM_CHANGES) | (changes >> 4));
  if (value & MCR_RTS) set(uart, UART_USES_RTS, 1);
}

function interruptCause(uart: u32): u32 {
  const enabled = get(uart, UART_IER);
  const waiting = enabled & IER_RECEIVED ? receivable(uart) : 0;
  if (waiting) {
    // The receiver's trigger level is 1, 4, 8 or 14 bytes. Fewer bytes time out at once.
    const trigger = (0x0e08_0401 >> ((get(uart, UART_FCR) >> 6) * 8)) & 0xff;
    return waiting >= <u32>trigger ? IIR_RECEIVED : IIR_TIMEOUT;
  }
  if (enabled & IER_EMPTY && get(uart, UART_EMPTY_LATCHED)) return IIR_EMPTY;
  return enabled & IER_MODEM && get(uart, UART_MODEM_CHANGES) ? IIR_MODEM : IIR_NONE;
}

function updateInterrupt(uart: u32): void {
  setPin(uart ? COM2_IRQ : COM1_IRQ, interruptCause(uart) != IIR_NONE);
}

function isDivisor(uart: u32, register: u32): bool {
  return register <= IER && (get(uart, UART_LCR) & LCR_DIVISOR) != 0;
}

function readRegister(uart: u32, register: u32): u32 {
  if (isDivisor(uart, register)) return get(uart, UART_DIVISOR + register);
  switch (register) {
    case DATA:
      return receive(uart);
    case IER:
      return get(uart, UART_IER);
    case IIR_FCR: {
      const cause = interruptCause(uart);
      if (cause == IIR_EMPTY) set(uart, UART_EMPTY_LATCHED, 0);
      return get(uart, UART_FCR) & FCR_ENABLE ? cause | IIR_FIFOS : cause;
    }
    case LCR:
      return get(uart, UART_LCR);
    case MCR:
      return get(uart, UART_MCR);
    case LSR:
      set(uart, UART_STATUS_POLLS, min(get(uart, UART_STATUS_POLLS) + 1, LISTENING_POLLS));
      return (receivable(uart) ? LSR_DATA_READY : 0) | (get(uart, UART_BUSY) ? 0 : LSR_EMPTY);
    case MSR: {
      const changes = get(uart, UART_MODEM_CHANGES);
      set(uart, UART_MODEM_CHANGES, 0);
      return modemLines(uart) | changes;
    }
    default:
      return get(uart, UART_SCRATCH);
  }
}

function writeRegister(uart: u32, register: u32, value: u32): void {
  if (isDivisor(uart, register)) return set(uart, UART_DIVISOR + register, value);
  switch (register) {
    case DATA:
      return transmit(uart, value);
    case IER:
      if (value & ~get(uart, UART_IER) & IER_EMPTY) set(uart, UART_EMPTY_LATCHED, get(uart, UART_BUSY) ^ 1);
      set(uart, UART_IER, value & 0xf);
      return set(uart, UART_STATUS_POLLS, 0);
    case IIR_FCR:
      if (value & FCR_CLEAR_RECEIVER) set(uart, UART_LOOPBACK_COUNT, 0);
      set(uart, UART_FCR, value & FCR_ENABLE ? value & (FCR_ENABLE | FCR_TRIGGER) : 0);
      return set(uart, UART_STATUS_POLLS, 0);
    case LCR:
      return set(uart, UART_LCR, value);
    case MCR:
      return setModemControl(uart, value);
    case SCRATCH:
      return set(uart, UART_SCRATCH, value);
  }
}

export function readUart(uart: u32, port: u32): u32 {
  const value = readRegister(uart, port & 7);
  updateInterrupt(uart);
  return value;
}

export function writeUart(uart: u32, port: u32, value: u32): void {
  writeRegister(uart, port & 7, value & 0xff);
  updateInterrupt(uart);
}

/** Call when the VMM has written input or read output. */
export function refreshUarts(): void {
  for (let uart: u32 = 0; uart < COUNT; uart++) {
    updateTransmitter(uart);
    updateInterrupt(uart);
  }
}

export function expireUartTimers(time: u64): void {
  for (let uart: u32 = 0; uart < COUNT; uart++) {
    if (takeExpired(addressOf(uart, UART_OUTPUT_DEADLINE), time)) announceOutput(uart);
    if (takeExpired(addressOf(uart, UART_BURST_DEADLINE), time)) startBurst(uart);
  }
}

/** Call it when this processor idles. It has then sent all its output for now, and has dealt with the input that it read. */
export function idleUarts(): void {
  for (let uart: u32 = 0; uart < COUNT; uart++) {
    announceOutput(uart);
    if (!otherVps || (readHere >> uart) & 1) startBurst(uart);
  }
  readHere = 0;
}

/** Whether the processor must wait for the VMM to read output. */
export function isOutputStalled(): bool {
  for (let uart: u32 = 0; uart < COUNT; uart++) {
    if (get(uart, UART_BUSY) && ringLength(outputRing(uart)) >= STALL_LENGTH) return true;
  }
  return false;
}
