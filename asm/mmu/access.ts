// Reads and writes of linear addresses. Each either happens whole or raises a fault and does nothing.
// Once a fault is raised, writes do nothing, and what reads return means nothing.

import { KERNEL_TLB } from "../../src/abi/arena";
import { TRAP_READ, TRAP_WRITE } from "../../src/abi/vp";
import { springTrap, trapCount } from "../code/traps";
import { faulted, raise, raiseGp, VECTOR_AC } from "../cpu/state/fault";
import { activeTlb, checksAlignment, longModeActive, mode, MODE_CAREFUL } from "../cpu/state/mode";
import { isCanonical } from "../cpu/state/registers";
import { watchAccess } from "../cpu/system/watch";
import { readPhysical, writePhysical } from "./bus";
import { unlockPage } from "./guards";
import { copyWhole, HostAddress, loadSized, PAGE_OFFSET, PAGE_SIZE, storeSized } from "./host";
import { beginWrite, noteWrite } from "./physical";
import { lookUp, READ, WRITE } from "./tlb";
import { currentAccessor, NOT_MAPPED, NOT_MEMORY, translateOrFault } from "./translate";
import { AS_SUPERVISOR, walkedAddress } from "./walk";

const VALUE = memory.data(8, 8);

function transferPart(host: HostAddress, gpa: u64, buffer: usize, length: u32, access: u32): void {
  if (host == NOT_MEMORY) {
    if (access == WRITE) writePhysical(gpa, buffer, length);
    else readPhysical(gpa, buffer, length);
  } else if (access == WRITE) {
    const holdsLock = beginWrite(host, length);
    copyWhole(host, buffer, length);
    if (holdsLock) unlockPage(host);
  } else {
    copyWhole(buffer, host, length);
  }
}

/** Moves up to a page of bytes. With a buffer of zero, it moves nothing, and only raises the fault that the move would. */
function transfer(address: u64, buffer: usize, length: u32, access: u32, who: u32): void {
  if (faulted()) return;
  const firstLength = min<u32>(length, PAGE_SIZE - (<u32>address & PAGE_OFFSET));
  if (firstLength < length && !isCanonical(address + <u64>firstLength)) return raiseGp(0);
  const first = translateOrFault(address, access, who);
  if (first == NOT_MAPPED) return;
  const firstGpa = walkedAddress;
  let second = NOT_MAPPED;
  if (firstLength < length) {
    const next = address + <u64>firstLength;
    second = translateOrFault(next == 1 << 32 && !longModeActive() ? 0 : next, access, who);
    if (second == NOT_MAPPED) return;
  }
  if (!buffer) return;
  const secondGpa = walkedAddress;
  if (mode() & MODE_CAREFUL) watchAccess(address, length, access == WRITE);
  if (trapCount) springTrap(access == WRITE ? TRAP_WRITE : TRAP_READ, address, length);
  // Memory comes before a device, because the host address would not outlast the wait for the device.
  const secondLeads = first == NOT_MEMORY && second > NOT_MEMORY;
  if (!secondLeads) transferPart(first, firstGpa, buffer, firstLength, access);
  if (second) transferPart(second, secondGpa, buffer + firstLength, length - firstLength, access);
  if (secondLeads) transferPart(first, firstGpa, buffer, firstLength, access);
}

/** Raises #AC if alignment is checked and the address lacks it. */
export function checkAlignment(address: u64, alignment: u32): void {
  if (<u32>address & (alignment - 1) && checksAlignment()) raise(VECTOR_AC);
}

function readSlowly(address: u64, size: u32): u64 {
  checkAlignment(address, size);
  transfer(address, VALUE, size, READ, currentAccessor());
  return loadSized(VALUE, size);
}

function writeSlowly(address: u64, size: u32, value: u64): void {
  checkAlignment(address, size);
  store<u64>(VALUE, value);
  transfer(address, VALUE, size, WRITE, currentAccessor());
}

/** Reads 1, 2, 4 or 8 bytes. */
export function readLinear(address: u64, size: u32): u64 {
  const host = lookUp(activeTlb, address, size, READ);
  return host ? loadSized(host, size) : readSlowly(address, size);
}

export function writeLinear(address: u64, size: u32, value: u64): void {
  const host = lookUp(activeTlb, address, size, WRITE);
  if (host && !faulted()) storeSized(host, size, value);
  else writeSlowly(address, size, value);
}

/** Raises the fault that writing up to a page of bytes would raise. */
export function probeWrite(address: u64, length: u32): void {
  if (!lookUp(activeTlb, address, length, WRITE)) transfer(address, 0, length, WRITE, currentAccessor());
}

/** Reads as the first half of a read-modify-write, whose write then cannot fault. */
export function readLinearForUpdate(address: u64, size: u32): u64 {
  const host = lookUp(activeTlb, address, size, WRITE);
  if (host) return loadSized(host, size);
  checkAlignment(address, size);
  probeWrite(address, size);
  return readSlowly(address, size);
}

/** Reads up to a page of bytes. The caller checks the alignment. */
export function readBytes(address: u64, buffer: usize, length: u32): void {
  const host = lookUp(activeTlb, address, length, READ);
  if (!host) transfer(address, buffer, length, READ, currentAccessor());
  else if (length == 16) v128.store(buffer, v128.load(host));
  else copyWhole(buffer, host, length);
}

export function writeBytes(address: u64, buffer: usize, length: u32): void {
  const host = lookUp(activeTlb, address, length, WRITE);
  if (!host || faulted()) transfer(address, buffer, length, WRITE, currentAccessor());
  else if (length == 16) v128.store(host, v128.load(buffer));
  else copyWhole(host, buffer, length);
}

/** A read that the processor makes for itself, such as one of a descriptor table. It has the supervisor's rights at any level. */
export function readSystem(address: u64, size: u32): u64 {
  const host = lookUp(KERNEL_TLB, address, size, READ);
  if (host) return loadSized(host, size);
  transfer(address, VALUE, size, READ, AS_SUPERVISOR);
  return loadSized(VALUE, size);
}

export function writeSystem(address: u64, size: u32, value: u64): void {
  const host = lookUp(KERNEL_TLB, address, size, WRITE);
  if (host && !faulted()) return storeSized(host, size, value);
  store<u64>(VALUE, value);
  transfer(address, VALUE, size, WRITE, AS_SUPERVISOR);
}

/** Sets or clears a bit of a byte, and does not undo what another thread does to the other bits. */
export function writeSystemBit(address: u64, bit: u8, value: bool): void {
  const host = faulted() ? NOT_MAPPED : translateOrFault(address, WRITE, AS_SUPERVISOR);
  if (host == NOT_MAPPED) return;
  if (host == NOT_MEMORY) return writeSystem(address, 1, (readSystem(address, 1) & ~(<u64>bit)) | (value ? <u64>bit : 0));
  if (mode() & MODE_CAREFUL) watchAccess(address, 1, true);
  noteWrite(host, 1);
  if (value) atomic.or<u8>(host, bit);
  else atomic.and<u8>(host, ~bit);
}
