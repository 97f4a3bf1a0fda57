// The translation buffers: direct-mapped, one for supervisor accesses and one for user accesses.
// An entry has a tag for each kind of access, which equals the linear page if the access may go
// straight to memory. Pages that hold code, and clean pages, have no write tag.
//
// The user's buffer is the larger, because a program's code, heap and libraries lie at random distances and would often
// collide. No flush has to search all of it, because each of its entries is in a log, and none counts as global.
//
// The functions here act on this processor's buffers alone. shootdown.ts has the flushes that concern other threads.

import { ARENA, EMPTY_TLB, KERNEL_TLB, USER_TLB } from "../../src/abi/arena";
import { COUNT_TLB_FLUSHES } from "../../src/abi/vp";
import { leaveBlock } from "../cpu/state/mode";
import { count } from "../cpu/state/registers";
import { HostAddress, PAGE_FRAME } from "./host";

// An access is named by the offset of its tag.
export const READ: u32 = 0;
export const WRITE: u32 = 8;
export const EXECUTE: u32 = 16;
/** u32: added to the low half of a linear address, it gives the host address. */
export const ENTRY_ADDEND: u32 = 24;
/** u8: `ENTRY_*` bits. */
const ENTRY_FLAGS: u32 = 28;
/** u8: the entry is in the log of those that a write to CR3 drops. */
const ENTRY_LOGGED: u32 = 29;
export const ENTRY_GLOBAL: u32 = 1;
export const ENTRY_LARGE: u32 = 2;
/** The page tables allow a write without a change to the dirty bit, even if there is no write tag. */
export const ENTRY_WRITABLE: u32 = 4;
/** It is part of a page of 1 GiB. */
export const ENTRY_HUGE: u32 = 8;

const ENTRY_SIZE: u32 = 32;
/** `(address >>> INDEX_SHIFT) & indexMask(tlb)` is the offset of an address's entry. */
export const INDEX_SHIFT: u32 = 7;
const KERNEL_TLB_SIZE: u32 = KERNEL_TLB - ARENA;
const USER_TLB_SIZE: u32 = USER_TLB - ARENA;
const KERNEL_TLB_END: usize = KERNEL_TLB + KERNEL_TLB_SIZE;
const NO_PAGE: u64 = u64.MAX_VALUE;

const LOG = memory.data(((KERNEL_TLB_SIZE + USER_TLB_SIZE) / ENTRY_SIZE) * 4, 4);
let logged: u32 = 0;
/** Counts every flush, even that of one page. A cache of the walk is valid only while this stays the same. */
export let flushCount: u64 = 1;

/** For each hash of a 4 MiB span, whether entries of a large page in it may exist. */
const SPANS: u32 = 4096;
const LARGE_SPANS = memory.data(SPANS);

@inline function largeSpan(address: u64): usize {
  return LARGE_SPANS + (<u32>((address >> 22) ^ (address >> 35)) & (SPANS - 1));
}

/** The numbers of the 1 GiB pages that may have entries. With more than fit, any may. */
const MAX_HUGE_PAGES: u32 = 16;
const HUGE_PAGES = memory.data(MAX_HUGE_PAGES * 4, 4);
let hugePages: u32 = 0;

function mayBeHuge(address: u64): bool {
  if (hugePages > MAX_HUGE_PAGES) return true;
  for (let index: u32 = 0; index < hugePages; index++) if (load<u32>(HUGE_PAGES + (index << 2)) == <u32>(address >> 30)) return true;
  return false;
}

function noteHugePage(address: u64): void {
  if (mayBeHuge(address)) return;
  if (hugePages < MAX_HUGE_PAGES) store<u32>(HUGE_PAGES + (hugePages << 2), <u32>(address >> 30));
  hugePages++;
}

/** A TLB's size equals its offset in the arena. */
@inline export function indexMask(tlb: usize): u32 {
  return tlb - (ARENA + ENTRY_SIZE);
}

@inline export function entryOf(tlb: usize, address: u64): usize {
  return tlb + ((<u32>address >>> INDEX_SHIFT) & indexMask(tlb));
}

/** Whether `size` bytes miss, or cross a page. */
@inline export function misses(tlb: usize, address: u64, size: u32, access: u32): bool {
  return load<u64>(entryOf(tlb, address) + access) != ((address + <u64>(size - 1)) & PAGE_FRAME);
}

/** For an address that does not miss. */
@inline export function hostOf(tlb: usize, address: u64): HostAddress {
  return <u32>address + load<u32>(entryOf(tlb, address), ENTRY_ADDEND);
}

/** The host address of `size` bytes, or zero if they miss or cross a page. */
@inline export function lookUp(tlb: usize, address: u64, size: u32, access: u32): HostAddress {
  return misses(tlb, address, size, access) ? 0 : hostOf(tlb, address);
}

/** The host address of a byte that the page tables allow to be written, or zero. */
@inline export function lookUpWritable(tlb: usize, address: u64): HostAddress {
  return load<u8>(entryOf(tlb, address), ENTRY_FLAGS) & ENTRY_WRITABLE ? lookUp(tlb, address, 1, READ) : 0;
}

@inline export function allowDirectWrites(tlb: usize, address: u64): void {
  store<u64>(entryOf(tlb, address), address & PAGE_FRAME, WRITE);
}

@inline function drop(entry: usize): void {
  v128.store(entry, i64x2.splat(NO_PAGE));
  store<u64>(entry, NO_PAGE, EXECUTE);
}

/** Makes a readable entry, without a write tag. */
export function fill(tlb: usize, address: u64, host: HostAddress, executable: bool, flags: u32): void {
  const entry = entryOf(tlb, address);
  const page = address & PAGE_FRAME;
  if (tlb == USER_TLB) flags &= ~ENTRY_GLOBAL;
  store<u64>(entry, page, READ);
  store<u64>(entry, NO_PAGE, WRITE);
  store<u64>(entry, executable ? page : NO_PAGE, EXECUTE);
  store<u32>(entry, <u32>host - <u32>address, ENTRY_ADDEND);
  store<u8>(entry, flags, ENTRY_FLAGS);
  if (flags & ENTRY_LARGE) store<u8>(largeSpan(address), 1);
  if (flags & ENTRY_HUGE) noteHugePage(address);
  if (flags & ENTRY_GLOBAL || load<u8>(entry, ENTRY_LOGGED)) return;
  store<u8>(entry, 1, ENTRY_LOGGED);
  store<u32>(LOG + (logged++ << 2), entry);
}

/** Drops every entry that is not global. It visits only the entries that were filled since the last flush. */
export function flushLocalPages(): void {
  for (let index: u32 = 0; index < logged; index++) {
    const entry = <usize>load<u32>(LOG + (index << 2));
    store<u8>(entry, 0, ENTRY_LOGGED);
    if (!(load<u8>(entry, ENTRY_FLAGS) & ENTRY_GLOBAL)) drop(entry);
  }
  logged = 0;
  flushCount++;
  count(COUNT_TLB_FLUSHES);
  leaveBlock();
}

export function flushTlb(): void {
  for (let entry: usize = KERNEL_TLB; entry < KERNEL_TLB_END; entry += ENTRY_SIZE) drop(entry);
  memory.fill(LARGE_SPANS, 0, SPANS);
  hugePages = 0;
  flushLocalPages();
}

export function initializeTlbs(): void {
  memory.fill(EMPTY_TLB, 0xff, EMPTY_TLB - ARENA);
  for (let entry: usize = USER_TLB; entry < <usize>USER_TLB + USER_TLB_SIZE; entry += ENTRY_SIZE) drop(entry);
  flushTlb();
}

function flushEntries(tlb: usize, address: u64): void {
  const entry = entryOf(tlb, address);
  if (load<u64>(entry, READ) == (address & PAGE_FRAME)) drop(entry);
  if (!load<u8>(largeSpan(address))) return;
  const first = entryOf(tlb, (address >> 22) << 22);
  for (let other = first; other < first + 1024 * ENTRY_SIZE; other += ENTRY_SIZE) {
    if (load<u8>(other, ENTRY_FLAGS) & ENTRY_LARGE && load<u64>(other, READ) >> 22 == address >> 22) drop(other);
  }
}

/** As INVLPG: drops the page of an address, however large and even if it is global. */
export function flushPage(address: u64): void {
  // The entries of a 1 GiB page lie all over the buffers.
  if (mayBeHuge(address)) return flushTlb();
  flushEntries(KERNEL_TLB, address);
  flushEntries(USER_TLB, address);
  flushCount++;
  leaveBlock();
}

@inline function protect(entry: usize, page: HostAddress): void {
  if (load<u32>(entry, WRITE) + load<u32>(entry, ENTRY_ADDEND) == page) store<u64>(entry, NO_PAGE, WRITE);
}

/** Sends this processor's writes to a host page through the slow path, at whatever addresses the page is mapped. */
export function dropWriteTags(page: HostAddress): void {
  for (let entry: usize = KERNEL_TLB; entry < KERNEL_TLB_END; entry += ENTRY_SIZE) protect(entry, page);
  for (let index: u32 = 0; index < logged; index++) protect(load<u32>(LOG + (index << 2)), page);
}
