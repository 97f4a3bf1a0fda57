// Ports, and the addresses that are not memory. Sizes are in bytes.

import {
  DOORBELL_POSTED_WRITE, INTERCEPT_UNMAPPED, INTERCEPTS, MAX_MMIO_CLAIMS, MMIO_CLAIM_SIZE, MMIO_CLAIMS, PM_TIMER_PORT, PORT_CLAIMS,
  POSTED_COUNT, POSTED_MARKS, POSTED_OFFSET, POSTED_SIZE, POSTED_VALUES, POSTED_WRITES,
} from "../../src/abi/hv-shared";
import { COUNT_MMIO_ACCESSES, COUNT_PORT_ACCESSES } from "../../src/abi/hv-vp";
import { EXIT_MMIO_READ, EXIT_MMIO_WRITE, EXIT_PORT_READ, EXIT_PORT_WRITE, EXIT_UNMAPPED } from "../../src/abi/mailbox";
import { ACCESS_READ, ACCESS_WRITE, INTERCEPT_PORT } from "../../src/abi/nested";
import { faulted } from "../cpu/state/fault";
import { count } from "../cpu/state/registers";
import { intercept } from "./nested/intercepts";
import { interceptsChildAddress, readForChild, writeForChild } from "./nested/io";
import { readPmTimer } from "./shared/clock";
import { lockDevices, unlockDevices } from "./shared/device-lock";
import { ringDoorbell } from "./shared/doorbell";
import { child } from "./shared/guest";
import { isIoapicAddress, readIoapic, writeIoapic } from "./shared/ioapic";
import { readUart, uartAt, writeUart } from "./shared/uart";
import { isApicAddress, readApicPage, writeApicPage } from "./vp/apic-registers";
import { exitToVmm } from "./vp/vmm";

@inline
function allOnes(size: u32): u64 {
  return u64.MAX_VALUE >> (64 - size * 8);
}

@inline
function isClaimedPort(port: u32): bool {
  return ((load<u8>((port & 0xffff) >> 3, PORT_CLAIMS) >> <u8>(port & 7)) & 1) != 0;
}

/** The index of the claim that has the address, or -1. */
function claimAt(gpa: u64): i32 {
  for (let index: u32 = 0; index < <u32>MAX_MMIO_CLAIMS; index++) {
    const claim: usize = MMIO_CLAIMS + index * MMIO_CLAIM_SIZE;
    const length = atomic.load<u64>(claim, 8);
    if (gpa - atomic.load<u64>(claim) < length) return index;
  }
  return -1;
}

@inline
function isClaimedAddress(gpa: u64): bool {
  return claimAt(gpa) >= 0;
}

/** A write to a posted register is left for the VMM to find. Any other waits for it. */
function writeClaimed(gpa: u64, size: u32, value: u64): void {
  const index = claimAt(gpa);
  if (index < 0 || faulted()) return;
  const posted: usize = POSTED_WRITES + index * POSTED_SIZE;
  const offset = gpa - atomic.load<u64>(MMIO_CLAIMS + index * MMIO_CLAIM_SIZE) - <u64>atomic.load<u32>(posted + POSTED_OFFSET);
  if (size != 4 || (offset & 3) != 0 || offset >> 2 >= <u64>atomic.load<u32>(posted + POSTED_COUNT)) {
    exitToVmm(EXIT_MMIO_WRITE, gpa, size, value);
    return;
  }
  atomic.store<u32>(posted + POSTED_VALUES + <u32>offset, <u32>value);
  atomic.or<u32>(posted + POSTED_MARKS, 1 << (<u32>offset >> 2));
  ringDoorbell(DOORBELL_POSTED_WRITE);
}

/** A port that the VMM claims is the VMM's, even a UART's. A wide access to any other is a run of bytes. */
export function portRead(port: u32, size: u32): u32 {
  count(COUNT_PORT_ACCESSES);
  if (child) {
    intercept(INTERCEPT_PORT, ACCESS_READ, port, size);
    return 0;
  }
  if (isClaimedPort(port)) return <u32>(exitToVmm(EXIT_PORT_READ, port, size, 0) & allOnes(size));
  if (port == PM_TIMER_PORT) return readPmTimer() & <u32>allOnes(size);
  let value: u32 = 0;
  lockDevices();
  for (let byte: u32 = 0; byte < size; byte++) {
    const uart = uartAt(port + byte);
    value |= (uart < 0 ? 0xff : readUart(uart, port + byte)) << (byte * 8);
  }
  unlockDevices();
  return value;
}

export function portWrite(port: u32, size: u32, value: u32): void {
  count(COUNT_PORT_ACCESSES);
  if (child) return intercept(INTERCEPT_PORT, ACCESS_WRITE, port, size);
  if (isClaimedPort(port)) {
    exitToVmm(EXIT_PORT_WRITE, port, size, value & allOnes(size));
    return;
  }
  lockDevices();
  for (let byte: u32 = 0; byte < size; byte++) {
    const uart = uartAt(port + byte);
    if (uart >= 0) writeUart(uart, port + byte, value >> (byte * 8));
  }
  unlockDevices();
}

/** For an address that no memory takes. If the VMM or a parent wants to hear of it, abandons the instruction and returns true. */
export function interceptsAddress(gpa: u64, access: u32, linear: u64): bool {
  if (child) return interceptsChildAddress(gpa, access, linear);
  if (!(load<u32>(INTERCEPTS) & INTERCEPT_UNMAPPED)) return false;
  if (isApicAddress(gpa) || isIoapicAddress(gpa) || isClaimedAddress(gpa)) return false;
  exitToVmm(EXIT_UNMAPPED, gpa, 0, access);
  return true;
}

function readIoapicLocked(offset: u32): u32 {
  lockDevices();
  const value = readIoapic(offset);
  unlockDevices();
  return value;
}

function writeIoapicLocked(offset: u32, value: u32): void {
  lockDevices();
  writeIoapic(offset, value);
  unlockDevices();
}

export function mmioRead(gpa: u64, size: u32): u64 {
  count(COUNT_MMIO_ACCESSES);
  if (child) return readForChild(gpa) & allOnes(size);
  let value = u64.MAX_VALUE;
  if (isApicAddress(gpa)) value = readApicPage(<u32>gpa & 0xfff);
  else if (isIoapicAddress(gpa)) value = readIoapicLocked(<u32>gpa & 0xfff);
  else if (isClaimedAddress(gpa)) value = exitToVmm(EXIT_MMIO_READ, gpa, size, 0);
  return value & allOnes(size);
}

export function mmioWrite(gpa: u64, size: u32, written: u64): void {
  count(COUNT_MMIO_ACCESSES);
  const value = written & allOnes(size);
  if (child) writeForChild(gpa, size, value);
  else if (isApicAddress(gpa)) writeApicPage(<u32>gpa & 0xfff, <u32>value);
  else if (isIoapicAddress(gpa)) writeIoapicLocked(<u32>gpa & 0xfff, <u32>value);
  else writeClaimed(gpa, size, value);
}
