// A debugger's breakpoints and watchpoints, which are called traps here. They change neither guest memory nor the debug registers, and
// nothing looks at them on a path that hits the TLB.
//
// A watchpoint keeps its pages' rights out of the TLB, so every access that could hit it goes through `transfer` in mmu/access.ts.
// A breakpoint is planted in the host page behind its address when that page is about to run. The page's code is dropped then, and the
// new blocks and regions end before the breakpoint. The run loop steps that one instruction, and all else is translated as usual.

import { REGION_EXECUTABLE, REGION_WRITABLE } from "../../src/abi/memory";
import { EXIT_TRAP, MAX_TRAPS, TRAP_EXECUTE, TRAP_READ, TRAP_WRITE } from "../../src/abi/vp";
import { stopProcessor } from "../cpu/state/slice";
import { HostAddress, PAGE_FRAME, PAGE_OFFSET, PAGE_SIZE } from "../mmu/host";
import { dropPage } from "./drop";

/** This right keeps the result of `untrappedRights` from being zero while the page may be read. */
const READABLE: u32 = 4;
const TRAP_SIZE: u32 = 24;

@unmanaged
class Trap {
  address!: u64;
  length!: u64;
  /** `TRAP_*` bits. */
  kinds!: u32;
  /** For a breakpoint on one address, the host address at which it was last planted. Otherwise zero. */
  planted!: HostAddress;

  @inline overlaps(address: u64, length: u32): bool {
    return address - this.address < this.length || this.address - address < <u64>length;
  }
}

const TRAPS = memory.data(MAX_TRAPS * TRAP_SIZE, 8);
export let trapCount: u32 = 0;
let suspendedCount: u32 = 0;
let hit: u32 = 0;

@inline function trapAt(index: u32): Trap {
  return changetype<Trap>(TRAPS + index * TRAP_SIZE);
}

/** Removes all traps. The code around a breakpoint is dropped, so that it can be translated in one piece again. */
export function clearTraps(): void {
  for (let index: u32 = 0; index < trapCount; index++) if (trapAt(index).planted) dropPage(trapAt(index).planted);
  trapCount = 0;
}

/** The TLBs must be flushed before the processor runs again. */
export function addTrap(kinds: u32, address: u64, length: u64): void {
  assert(trapCount < <u32>MAX_TRAPS);
  const trap = trapAt(trapCount++);
  trap.address = address;
  trap.length = length;
  trap.kinds = kinds;
  trap.planted = 0;
}

/** The traps are at the machine's own addresses, so none holds while a child partition runs. The TLBs must be flushed. */
export function suspendTraps(suspended: bool): void {
  if (suspended) suspendedCount = trapCount;
  trapCount = suspended ? 0 : suspendedCount;
}

/** The index of the trap that made `run` return `EXIT_TRAP`. */
export function lastTrap(): u32 {
  return hit;
}

/** If a trap of this kind covers any of the bytes, this makes the run end and returns true. */
export function springTrap(kind: u32, address: u64, length: u32): bool {
  for (let index: u32 = 0; index < trapCount; index++) {
    if (!(trapAt(index).kinds & kind) || !trapAt(index).overlaps(address, length)) continue;
    hit = index;
    stopProcessor(EXIT_TRAP);
    return true;
  }
  return false;
}

/** Whether a block must end before the instruction at a host address. */
export function isPlanted(host: HostAddress): bool {
  for (let index: u32 = 0; index < trapCount; index++) if (trapAt(index).planted == host) return true;
  return false;
}

/**
 * The rights that a TLB may have for the page of an address, or zero if it may have no entry. A fetch that plants a breakpoint is
 * refused once, which makes translated code return to the run loop before it can reach what has been dropped.
 */
export function untrappedRights(address: u64, host: HostAddress, isFetch: bool): u32 {
  let rights: u32 = READABLE | REGION_WRITABLE | REGION_EXECUTABLE;
  for (let index: u32 = 0; index < trapCount; index++) {
    const trap = trapAt(index);
    if (!trap.overlaps(address & PAGE_FRAME, PAGE_SIZE)) continue;
    if (trap.kinds & TRAP_READ) return 0;
    if (trap.kinds & TRAP_WRITE) rights &= ~REGION_WRITABLE;
    const place = (host & ~PAGE_OFFSET) | (<u32>trap.address & PAGE_OFFSET);
    if (!(trap.kinds & TRAP_EXECUTE) || trap.planted == place) continue;
    rights &= ~REGION_EXECUTABLE;
    if (!isFetch || trap.length > 1) continue;
    trap.planted = place;
    dropPage(place);
  }
  return rights;
}
