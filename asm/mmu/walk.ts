// The page walk: 32-bit, PAE and 4-level paging.

import { PAGE_ACCESSED } from "../../src/abi/memory";
import { CR0, CR3, CR4, EFER } from "../../src/abi/vp";
import { longModeActive } from "../cpu/state/mode";
import { isV3 } from "../cpu/state/model";
import { CR0_PG, CR0_WP, CR4_PAE, CR4_PGE, CR4_PSE, CR4_SMAP, CR4_SMEP, EFER_NXE } from "../cpu/state/registers";
import { HostAddress, markPage } from "./host";
import { hostAddress, noteWrite } from "./physical";
import { claimStageWrite, secondStage } from "./second-stage";
import { ENTRY_GLOBAL, ENTRY_HUGE, ENTRY_LARGE, ENTRY_WRITABLE, EXECUTE, flushCount, WRITE } from "./tlb";

export const PHYSICAL_ADDRESS_BITS: u32 = 40;

const PRESENT: u64 = 1;
const WRITABLE: u64 = 2;
const USER: u64 = 4;
const ACCESSED: u64 = 0x20;
const DIRTY: u64 = 0x40;
const LARGE: u64 = 0x80;
const GLOBAL: u64 = 0x100;
const NO_EXECUTE: u64 = 1 << 63;
const FRAME: u64 = ((<u64>1) << PHYSICAL_ADDRESS_BITS) - 0x1000;
const LONG_RESERVED: u64 = ((<u64>1) << 52) - ((<u64>1) << PHYSICAL_ADDRESS_BITS);
const PAE_POINTER_RESERVED: u64 = ~FRAME & ~(<u64>0xe19);

// The bits of a page fault's error code.
export const ERROR_PRESENT: u32 = 1;
export const ERROR_WRITE: u32 = 2;
const ERROR_USER: u32 = 4;
export const ERROR_RESERVED: u32 = 8;
const ERROR_FETCH: u32 = 16;
/** No page fault: the second stage does not let the walk read, or write, the entry at `walkedAddress`. */
export const ERROR_SECOND_STAGE: u32 = 1 << 31;

// The privilege with which an access is made.
export const AS_SUPERVISOR: u32 = 0;
export const AS_USER: u32 = 1;
/** The supervisor, with RFLAGS.AC set, so that SMAP lets it reach user pages. */
export const AS_SUPERVISOR_WITH_AC: u32 = 2;

// The results of the last walk.
export let walkedAddress: u64 = 0;
export let walkedError: u32 = 0;
/** `ENTRY_*` bits. */
export let walkedFlags: u32 = 0;
export let walkedExecutable: bool = false;
/** The supervisor reached a user page only because of RFLAGS.AC. The other results then describe a user access. */
export let walkedUserPage: bool = false;

function refuse(error: u32, access: u32, who: u32): bool {
  const cr4 = load<u64>(CR4);
  const reportsFetch = (cr4 & CR4_SMEP) != 0 || ((cr4 & CR4_PAE) != 0 && (load<u64>(EFER) & EFER_NXE) != 0);
  if (access == WRITE) error |= ERROR_WRITE;
  if (access == EXECUTE && reportsFetch) error |= ERROR_FETCH;
  walkedError = who == AS_USER ? error | ERROR_USER : error;
  return false;
}

function refuseByStage(gpa: u64, error: u32): bool {
  walkedAddress = gpa;
  walkedError = ERROR_SECOND_STAGE | error;
  return false;
}

/** For an entry that is not in memory. */
function refuseAbsent(gpa: u64, access: u32, who: u32): bool {
  return secondStage ? refuseByStage(gpa, 0) : refuse(0, access, who);
}

let onlyLooks: bool = false;

/** While this is set, a walk sets no accessed or dirty bit. */
export function leaveEntriesAlone(value: bool): void {
  onlyLooks = value;
}

/** Another thread changed an entry while the last walk used it, so that walk counts for nothing. */
let lostRace: bool = false;

/** Sets bits in an entry, unless it has changed since it was read. `table` is the number of its guest-physical page. */
function updateEntry(host: HostAddress, table: u32, entry: u64, bits: u64): bool {
  if (onlyLooks) return true;
  const gpa = (<u64>table << 12) | <u64>(host & 0xfff);
  if (secondStage && !claimStageWrite(gpa)) return refuseByStage(gpa, ERROR_WRITE);
  noteWrite(host, 1);
  if (load<u64>(CR4) & CR4_PAE) lostRace = atomic.cmpxchg<u64>(host, entry, entry | bits) != entry;
  else lostRace = atomic.cmpxchg<u32>(host, <u32>entry, <u32>(entry | bits)) != <u32>entry;
  return !lostRace;
}

@inline function setBits(host: HostAddress, table: u32, entry: u64, bits: u64): bool {
  return (entry & bits) == bits || updateEntry(host, table, entry, bits);
}

/** The last-level table of a 2 MiB span in long mode, as processors cache it. It holds until the next flush. */
@unmanaged
class CachedTable {
  span!: u64;
  flushes!: u64;
  rights!: u64;
  host!: HostAddress;
  page!: u32;
}

const CACHED_TABLES = memory.data(64 * 32, 8);

@inline function cachedTable(address: u64): CachedTable {
  return changetype<CachedTable>(CACHED_TABLES + ((<u32>((address >> 21) ^ (address >> 40)) & 63) << 5));
}

/** Translates a canonical address, and sets the accessed and dirty bits. False means a page fault. */
export function walk(address: u64, access: u32, who: u32): bool {
  const table = cachedTable(address);
  if (table.span == address >> 21 && table.flushes == flushCount) {
    const host = table.host + ((<u32>address >> 9) & 0xff8);
    const entry = load<u64>(host);
    const rights = table.rights & (entry ^ NO_EXECUTE);
    if ((entry & (LONG_RESERVED | PRESENT)) == PRESENT && grant(address, access, who, host, table.page, entry, rights, 12)) return true;
    // A fault comes only from what the tables say now.
    table.flushes = 0;
  }
  do {
    lostRace = false;
    if (walkFromRoot(address, access, who)) return true;
  } while (lostRace);
  return false;
}

function walkFromRoot(address: u64, access: u32, who: u32): bool {
  const cr4 = load<u64>(CR4);
  if (!(load<u64>(CR0) & CR0_PG)) {
    walkedUserPage = false;
    walkedAddress = <u64>(<u32>address);
    walkedFlags = ENTRY_WRITABLE;
    walkedExecutable = true;
    return true;
  }

  const wide = (cr4 & CR4_PAE) != 0;
  const indexBits: u32 = wide ? 9 : 10;
  let reserved: u64 = ~FRAME & ~(<u64>0xfff) & ~NO_EXECUTE;
  let table = load<u64>(CR3) & FRAME;
  let shift: u32 = 12 + indexBits;
  if (longModeActive()) {
    reserved = LONG_RESERVED;
    shift = 39;
  } else if (wide) {
    const gpa = (load<u64>(CR3) & 0xffff_ffe0) + ((address >> 27) & 0x18);
    const host = hostAddress(gpa);
    if (!host) return refuseAbsent(gpa, access, who);
    const pointer = load<u64>(host);
    if (!(pointer & PRESENT)) return refuse(0, access, who);
    if (pointer & PAE_POINTER_RESERVED & ~ACCESSED) return refuse(ERROR_PRESENT | ERROR_RESERVED, access, who);
    table = pointer & FRAME;
  }
  if (!(load<u64>(EFER) & EFER_NXE)) reserved |= NO_EXECUTE;

  // With NO_EXECUTE inverted, a right holds only if every level grants it.
  let rights: u64 = WRITABLE | USER | NO_EXECUTE;
  let host: HostAddress = 0;
  let entry: u64 = 0;
  while (true) {
    const index = <u32>(address >> shift) & ((1 << indexBits) - 1);
    const gpa = table + <u64>(index << (wide ? 3 : 2));
    host = hostAddress(gpa);
    if (!host) return refuseAbsent(gpa, access, who);
    markPage(host, PAGE_ACCESSED);
    if (shift == 12 && reserved == LONG_RESERVED) {
      const cached = cachedTable(address);
      cached.span = address >> 21;
      cached.flushes = flushCount;
      cached.rights = rights;
      cached.host = host & ~0xfff;
      cached.page = <u32>(table >> 12);
    }
    entry = wide ? load<u64>(host) : <u64>load<u32>(host);
    if (!(entry & PRESENT)) return refuse(0, access, who);
    if (entry & reserved) return refuse(ERROR_PRESENT | ERROR_RESERVED, access, who);
    rights &= entry ^ NO_EXECUTE;
    if (shift == 12) break;
    if (entry & LARGE && (wide || (cr4 & CR4_PSE) != 0)) {
      const unaligned: u64 = wide ? ((<u64>1) << shift) - 0x2000 : 0x20_0000;
      if (shift > <u32>(isV3 ? 30 : 22) || entry & unaligned) return refuse(ERROR_PRESENT | ERROR_RESERVED, access, who);
      // A 4 MiB page keeps bits 39:32 of its address in bits 20:13.
      if (!wide) entry |= (entry & 0x1f_e000) << 19;
      break;
    }
    if (!setBits(host, <u32>(table >> 12), entry, ACCESSED)) return false;
    table = entry & FRAME;
    shift -= indexBits;
  }
  return grant(address, access, who, host, <u32>(table >> 12), entry, rights, shift);
}

/** The end of a walk: `entry`, at `host`, maps a page of `1 << shift` bytes. */
@inline function grant(address: u64, access: u32, who: u32, host: HostAddress, table: u32, entry: u64, rights: u64, shift: u32): bool {
  const cr0 = load<u64>(CR0);
  const cr4 = load<u64>(CR4);
  const userPage = (rights & USER) != 0;
  const writable = (rights & WRITABLE) != 0 || (who != AS_USER && !(cr0 & CR0_WP));
  const executable = (rights & NO_EXECUTE) != 0 && !(who != AS_USER && userPage && (cr4 & CR4_SMEP) != 0);
  const guarded = who != AS_USER && userPage && (cr4 & CR4_SMAP) != 0;
  if (who == AS_USER && !userPage) return refuse(ERROR_PRESENT, access, who);
  if (access == EXECUTE ? !executable : guarded && who == AS_SUPERVISOR) return refuse(ERROR_PRESENT, access, who);
  if (access == WRITE && !writable) return refuse(ERROR_PRESENT, access, who);
  if (!setBits(host, table, entry, access == WRITE ? ACCESSED | DIRTY : ACCESSED)) return false;

  const offsetMask = ((<u64>1) << shift) - 1;
  walkedAddress = (entry & FRAME & ~offsetMask) | (address & offsetMask);
  walkedUserPage = guarded;
  walkedExecutable = guarded ? (rights & NO_EXECUTE) != 0 : executable;
  walkedFlags = shift == 12 ? 0 : shift == 30 ? ENTRY_HUGE : ENTRY_LARGE;
  if (entry & GLOBAL && cr4 & CR4_PGE) walkedFlags |= ENTRY_GLOBAL;
  if ((guarded ? (rights & WRITABLE) != 0 : writable) && (access == WRITE || (entry & DIRTY) != 0)) walkedFlags |= ENTRY_WRITABLE;
  return true;
}
